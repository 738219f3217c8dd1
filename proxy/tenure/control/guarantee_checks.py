"""Checks whether each of a publisher's guarantees is being kept, for status and metrics."""

from dataclasses import dataclass
from enum import StrEnum

from tenure.control.plan import Guarantee
from tenure.control.state import Binding, PublisherState, TargetStatus

_SHARE_TOLERANCE = 0.1
_HIT_RATIO_TOLERANCE = 0.015
_FEWEST_REQUESTS = 100


class GuaranteeKind(StrEnum):
    MIN_SHARE = "min_share"
    MAX_SHARE = "max_share"
    TARGET_HIT_RATIO = "target_hit_ratio"
    BUDGET = "budget"


class Outcome(StrEnum):
    MET = "met"
    UNUSED = "unused"
    """The publisher has too little traffic to use it, or to judge it by."""
    MISSED = "missed"
    TOO_LITTLE_ROOM = "too-little-room"
    TOO_MANY_FIRST_REQUESTS = "too-many-first-requests"

    @property
    def kept(self) -> bool:
        return self in (Outcome.MET, Outcome.UNUSED)


INFEASIBLE = (Outcome.TOO_LITTLE_ROOM, Outcome.TOO_MANY_FIRST_REQUESTS)


@dataclass(frozen=True, slots=True)
class GuaranteeCheck:
    kind: GuaranteeKind
    value: float
    """The guarantee's value in the config."""
    wanted: float
    """The share or hit ratio that is promised. For a budget, it is the share that it buys."""
    actual: float
    outcome: Outcome


def check_guarantees(
    guarantee: Guarantee, publisher_state: PublisherState, space: float, target: float
) -> list[GuaranteeCheck]:
    """`space` is the publisher's occupancy, and `target` the whole cache's."""
    share, checks = space / target, []
    if floor := guarantee.min_share:
        outcome = _of_floor(publisher_state, share, floor)
        checks.append(GuaranteeCheck(GuaranteeKind.MIN_SHARE, floor, floor, share, outcome))
    if cap := guarantee.max_share:
        outcome = Outcome.MET if share <= cap * (1 + _SHARE_TOLERANCE) else Outcome.MISSED
        checks.append(GuaranteeCheck(GuaranteeKind.MAX_SHARE, cap, cap, share, outcome))
    if goal := guarantee.target_hit_ratio:
        kind, outcome = GuaranteeKind.TARGET_HIT_RATIO, _of_target(publisher_state, goal)
        checks.append(GuaranteeCheck(kind, goal, goal, publisher_state.hit_ratio, outcome))
    if budget := guarantee.budget:
        bought = publisher_state.floor / target
        outcome = _of_floor(publisher_state, share, bought)
        checks.append(GuaranteeCheck(GuaranteeKind.BUDGET, budget, bought, share, outcome))
    return checks


def _of_floor(publisher_state: PublisherState, share: float, floor: float) -> Outcome:
    if share >= floor * (1 - _SHARE_TOLERANCE):
        return Outcome.MET
    # A floor binds once its publisher loses objects while below it. Until then it is lent out.
    return Outcome.MISSED if publisher_state.binding is Binding.FLOOR else Outcome.UNUSED


def _of_target(publisher_state: PublisherState, goal: float) -> Outcome:
    if publisher_state.requests < _FEWEST_REQUESTS:
        return Outcome.UNUSED
    if publisher_state.hit_ratio >= goal - _HIT_RATIO_TOLERANCE:
        return Outcome.MET
    if publisher_state.target_status is TargetStatus.FEASIBLE:
        return Outcome.MISSED
    return Outcome(publisher_state.target_status)
