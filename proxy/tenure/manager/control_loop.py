"""Reports to the fleet at each tick and, if this worker is the leader, steps α."""

from collections.abc import Mapping
from time import monotonic

from tenure.control.controller import BATCH
from tenure.control.observations import Observations, Occupancy
from tenure.manager.eviction import Evictor
from tenure.manager.state import ManagerState, useful_part
from tenure.store.ledger.entries import LedgerEntry, UpdateResult
from tenure.store.ledger.scan import Scan
from tenure.store.ledger.sweeper import Sweeper

_AUDIT_STEP = 100
# Without this pause, a small cache would be checked from end to end several times a second.
_AUDIT_REST = 3.0
_UPDATE_STEP = 64
# Repricing may take this share of the time. Requests make a batch take longer, so repricing slows
# down under load.
_REPRICING_SHARE = 0.08
_LONGEST_REST = 0.75
# A deadline is not rewritten if it moves by less than this share of the time that is left. The next
# hit or the next repricing will move it anyway.
_NEGLIGIBLE_MOVE = 0.05


class ControlLoop:
    def __init__(self, state: ManagerState, evictor: Evictor) -> None:
        self.occupancy: Mapping[str, Occupancy] = {}
        """Each publisher's occupancy, as of the leader's last tick."""
        self._state = state
        self._evictor = evictor
        self._sweeper: Sweeper | None = None
        self._repricing = Scan(state.ledger.shards)
        self._audit = Scan(state.ledger.shards)
        self._audit_step = _AUDIT_STEP
        self._rest_until = self._audit_due = 0.0

    @property
    def leads(self) -> bool:
        return self._sweeper is not None

    def stop_leading(self) -> None:
        self._sweeper = None

    async def tick(self, thorough: bool) -> None:
        state = self._state
        seen = state.take_observations()
        reply = await state.store.leadership.report(seen.to_bytes() if seen else b"")
        if reply.state is not None:
            state.controller.adopt(reply.state)
        if reply.occupancy is not None:
            self.occupancy = reply.occupancy
        # A new state means that another worker has swept meanwhile, so our totals are out of date.
        if reply.state is not None or not reply.leads:
            self.stop_leading()
        if reply.leads:
            for packed in reply.observations:
                seen.merge(Observations.from_bytes(packed))
            await self._lead(seen, thorough)
        state.ledger.shards.limit_histories(state.controller.history_limit)

    async def _lead(self, seen: Observations, thorough: bool) -> None:
        state = self._state
        sweeper = self._sweeper = self._sweeper or Sweeper(state.ledger.shards)
        for entry in await sweeper.sweep(thorough=thorough):
            state.note_expiry(entry, entry.deadline)
        self.occupancy = sweeper.occupancy
        seen.merge(state.take_observations())
        state.controller.step(seen, self.occupancy, state.now())
        if not state.controller.wants_batch:
            if thorough or monotonic() >= self._audit_due:
                await self._find_lost_objects()
        elif (began := monotonic()) >= self._rest_until or thorough:
            await self._reprice()
            self._rest_until = began + min((monotonic() - began) / _REPRICING_SHARE, _LONGEST_REST)
        await state.store.leadership.publish(state.controller.to_bytes(), sweeper.occupancy)
        if sum(map(state.space, self.occupancy.values())) > state.controller.plan.capacity:
            await self._trim()

    async def _reprice(self) -> None:
        state = self._state
        batch = await self._repricing.advance(BATCH, described=True)
        state.metrics.lost_objects.inc(batch.lost)
        entries: dict[object, LedgerEntry] = {entry.id: entry for entry in batch.entries}
        tracked_objects = [state.track(entry) for entry in entries.values()]
        changes, now = [], state.now()
        for tracked in state.controller.reprice(tracked_objects, now, last=batch.ends_pass):
            entry = entries[tracked.key]
            deadline = useful_part(tracked.deadline, entry.pricing)
            if abs(deadline - entry.deadline) > _NEGLIGIBLE_MOVE * max(entry.deadline - now, 0.0):
                changes.append((entry, entry.history, deadline))
        for start in range(0, len(changes), _UPDATE_STEP):
            step = changes[start : start + _UPDATE_STEP]
            for (entry, _, deadline), outcome in zip(
                step, await state.ledger.update(step), strict=True
            ):
                if outcome is UpdateResult.EXPIRED:
                    state.note_expiry(entry, deadline)

    async def _find_lost_objects(self) -> None:
        batch = await self._audit.advance(self._audit_step, described=False)
        self._state.metrics.lost_objects.inc(batch.lost)
        # If Redis has evicted one object it has probably evicted more, so the scan speeds up.
        self._audit_step = BATCH if batch.lost else _AUDIT_STEP
        if batch.ends_pass and not batch.lost:
            self._audit_due = monotonic() + _AUDIT_REST

    async def _trim(self) -> None:
        """Evict down to the capacity.

        That is needed after the capacity is cut, or when several workers took the last space at
        once.
        """
        state = self._state
        _, occupancy = await state.ledger.read([])
        excess = state.space(occupancy) - state.controller.plan.capacity
        if excess > 0:
            self._evictor.forget()
            await self._evictor.evict(excess, ())
