"""Whether each of a publisher's guarantees is being kept, in words for an operator."""

from dataclasses import dataclass
from enum import StrEnum

from tenure.control.plan import Guarantee
from tenure.control.state import Binding, Standing, TargetStatus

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
class Verdict:
    kind: GuaranteeKind
    value: float
    """As configured."""
    wanted: float
    """A share or a hit ratio. For a budget, the share that it buys."""
    actual: float
    outcome: Outcome


def judge(guarantee: Guarantee, standing: Standing, space: float, target: float) -> list[Verdict]:
    """`space` is the publisher's occupancy, and `target` the whole cache's."""
    share, verdicts = space / target, []
    if floor := guarantee.min_share:
        outcome = _of_floor(standing, share, floor)
        verdicts.append(Verdict(GuaranteeKind.MIN_SHARE, floor, floor, share, outcome))
    if cap := guarantee.max_share:
        outcome = Outcome.MET if share <= cap * (1 + _SHARE_TOLERANCE) else Outcome.MISSED
        verdicts.append(Verdict(GuaranteeKind.MAX_SHARE, cap, cap, share, outcome))
    if goal := guarantee.target_hit_ratio:
        kind, outcome = GuaranteeKind.TARGET_HIT_RATIO, _of_target(standing, goal)
        verdicts.append(Verdict(kind, goal, goal, standing.hit_ratio, outcome))
    if budget := guarantee.budget:
        bought = standing.floor / target
        outcome = _of_floor(standing, share, bought)
        verdicts.append(Verdict(GuaranteeKind.BUDGET, budget, bought, share, outcome))
    return verdicts


def _of_floor(standing: Standing, share: float, floor: float) -> Outcome:
    if share >= floor * (1 - _SHARE_TOLERANCE):
        return Outcome.MET
    # A floor binds once its publisher loses objects while below it. Until then it is lent out.
    return Outcome.MISSED if standing.binding is Binding.FLOOR else Outcome.UNUSED


def _of_target(standing: Standing, goal: float) -> Outcome:
    if standing.requests < _FEWEST_REQUESTS:
        return Outcome.UNUSED
    if standing.hit_ratio >= goal - _HIT_RATIO_TOLERANCE:
        return Outcome.MET
    if standing.target_status is TargetStatus.FEASIBLE:
        return Outcome.MISSED
    return Outcome(standing.target_status)
