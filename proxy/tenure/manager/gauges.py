"""Publishes the controller's state as metrics."""

from collections.abc import Mapping

from tenure.control.guarantee_checks import (
    INFEASIBLE,
    GuaranteeCheck,
    GuaranteeKind,
    check_guarantees,
)
from tenure.control.observations import Occupancy
from tenure.manager.state import ManagerState

_EMPTY = Occupancy(0, 0)
# This is the leader's lease. After a longer pause, another worker may have billed for that time.
_LONGEST_BILLED_PAUSE = 2.0


class Gauges:
    def __init__(self, state: ManagerState) -> None:
        self._state = state
        self._shown: Mapping[str, Occupancy] = {}
        self._billed_until: float | None = None

    def after_tick(self, occupancy: Mapping[str, Occupancy], leads: bool) -> None:
        metrics, controller = self._state.metrics, self._state.controller
        plan = controller.plan
        metrics.alpha.set(controller.alpha)
        metrics.market_price.set(controller.market_price)
        metrics.capacity_bytes.set(0 if plan.in_objects else plan.capacity)
        metrics.capacity_objects.set(plan.capacity if plan.in_objects else 0)
        metrics.target_bytes.set(0 if plan.in_objects else controller.target)
        metrics.target_objects.set(controller.target if plan.in_objects else 0)
        self._bill(leads)
        self._show_occupancy(occupancy)

    def after_reload(self, occupancy: Mapping[str, Occupancy], leads: bool) -> None:
        self._bill(leads)
        self._shown = {}
        self.after_tick(occupancy, leads)

    def checks(self, publisher: str) -> list[GuaranteeCheck]:
        controller = self._state.controller
        guarantee = controller.plan.guarantees.get(publisher)
        publisher_state = controller.publisher_state(publisher)
        if guarantee is None or publisher_state is None:
            return []
        space = self._state.space(self._shown.get(publisher, _EMPTY))
        return check_guarantees(guarantee, publisher_state, space, controller.plan.target)

    def show_guarantees(self) -> None:
        """Set the guarantees' gauges.

        This runs for each scrape, because with many publishers it costs too much for every tick.
        """
        metrics, controller = self._state.metrics, self._state.controller
        for family in metrics.guarantee_families():
            family.cells.clear()
        for name in controller.plan.guarantees:
            metrics.publisher_alpha.labels(name).set(controller.alpha_for(name))
            for check in self.checks(name):
                metrics.guarantee.labels(name, check.kind).set(check.wanted)
                metrics.guarantee_actual.labels(name, check.kind).set(check.actual)
                metrics.guarantee_met.labels(name, check.kind).set(int(check.outcome.kept))
                if check.kind is GuaranteeKind.BUDGET:
                    metrics.budget.labels(name).set(check.value)
                for reason in INFEASIBLE if check.kind is GuaranteeKind.TARGET_HIT_RATIO else ():
                    infeasible = int(check.outcome is reason)
                    metrics.guarantee_infeasible.labels(name, reason).set(infeasible)

    def _bill(self, leads: bool) -> None:
        """Only the leader counts, so that the sum over all workers and nodes is the fleet's."""
        state = self._state
        since, now = self._billed_until, state.now()
        self._billed_until = now if leads else None
        if leads and since is not None and now > since:
            hours = min(now - since, _LONGEST_BILLED_PAUSE) / 3600
            cell, known = state.metrics.byte_hours.labels, state.classes
            for name, held in self._shown.items():
                if name in known:
                    cell(name).value += held.bytes * hours

    def _show_occupancy(self, occupancy: Mapping[str, Occupancy]) -> None:
        metrics, before = self._state.metrics, self._shown
        for name in self._state.classes:
            held = occupancy.get(name, _EMPTY)
            if not before or held != before.get(name, _EMPTY):
                metrics.occupancy_bytes.labels(name).set(held.bytes)
                metrics.occupancy_objects.labels(name).set(held.objects)
        self._shown = dict(occupancy)
