"""The offline optimum: what the controller settles on if requests are Poisson at known rates.

Every question here is the same one: at what price does a falling demand for space meet a supply?
Demand can jump (lfu), and so can supply (a linear cost), so the search keeps a price on each side
and mixes their answers, which splits the tied objects. A guarantee bounds its publisher's space,
and a publisher held at a bound is then given a price of its own that fills it.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from tenure.control.cohorts import Cohorts, Demand, Floats
from tenure.control.plan import Guarantee, Plan

_COHORTS = 6000
_FEWEST_COHORTS = 64
_PRECISION = 1e-10
# Bounds that add up to the supply exactly must not seem to exceed it by a rounding error.
_SLACK = 1 + 1e-12
_LOG_PRICE_LIMIT = 600.0


@dataclass(frozen=True)
class Allocation:
    hit_probabilities: Floats
    occupancy: float
    price: float
    """The price that the publisher's utility sees. It is α unless guarantees or units move it."""


@dataclass(frozen=True)
class Optimum:
    alpha: float
    occupancy: float
    """The paper's B*: the target, or more under `primal`, or less if everything fits."""
    characteristic_time: float | None
    """The one timer for all objects that gives this occupancy; None if everything fits."""
    publishers: Mapping[str, Allocation]


@dataclass
class _Participant:
    """A publisher that competes for space, with the bounds that its guarantees set."""

    name: str
    cohorts: Cohorts
    least: float = 0.0
    most: float = math.inf

    def space(self, hits: Floats) -> float:
        return float(self.cohorts.spaces @ hits)

    def bounded(self, hits: Floats) -> float:
        return min(max(self.space(hits), self.least), self.most)


@dataclass(frozen=True)
class _Equilibrium:
    """A price at which demand meets supply, and the hit probabilities at that price."""

    price: float
    hits: Sequence[Floats]


def find_optimum(
    plan: Plan, demands: Mapping[str, Demand], size_limit: float = math.inf
) -> Optimum:
    objects = sum(len(demand.rates) for demand in demands.values())
    participants = []
    for name, demand in demands.items():
        most = max(_FEWEST_COHORTS, _COHORTS * len(demand.rates) // objects)
        participants.append(_Participant(name, Cohorts(demand, size_limit, plan.max_timer, most)))
    _apply_guarantees(plan, participants)

    units: dict[str, list[_Participant]] = defaultdict(list)
    for participant in participants:
        units[participant.cohorts.object_class.unit].append(participant)
    if len(units) == 1:
        alpha, publishers = _share(participants, plan.target_at)
    else:
        alpha, publishers = _share_among_units(plan, participants, list(units.values()))
    occupancy = sum(allocation.occupancy for allocation in publishers.values())
    time = _characteristic_time(participants, occupancy) if alpha else None
    return Optimum(alpha, occupancy, time, {name: publishers[name] for name in demands})


def _share(
    participants: Sequence[_Participant], supply: Callable[[float], float]
) -> tuple[float, dict[str, Allocation]]:
    equilibrium = _find_equilibrium(
        lambda price: [participant.cohorts.hits_at(price) for participant in participants],
        lambda price, hits: (
            sum(map(_Participant.bounded, participants, hits)) - supply(price) * _SLACK
        ),
        [participant.cohorts.most_hits for participant in participants],
    )
    allocations = {}
    for participant, hits in zip(participants, equilibrium.hits, strict=True):
        price, space = equilibrium.price, participant.bounded(hits)
        if space != participant.space(hits):
            own = _reach(participant, participant.cohorts.spaces, space)
            price, (hits,) = own.price, own.hits
        allocations[participant.name] = Allocation(
            participant.cohorts.for_objects(hits), participant.space(hits), price
        )
    return equilibrium.price, allocations


def _share_among_units(
    plan: Plan, participants: Sequence[_Participant], units: Sequence[Sequence[_Participant]]
) -> tuple[float, dict[str, Allocation]]:
    """Each unit gets the space that LRU would hold for its objects, with timers of weight / α."""

    def as_lru(alpha: float) -> list[Floats]:
        every = (participant.cohorts for participant in participants)
        return [each.hits_with_timer(each.object_class.weight / alpha, True) for each in every]

    equilibrium = _find_equilibrium(
        as_lru,
        lambda alpha, hits: (
            sum(map(_Participant.bounded, participants, hits)) - plan.target_at(alpha) * _SLACK
        ),
        [participant.cohorts.most_hits for participant in participants],
    )
    spaces = {
        participant.name: participant.bounded(hits)
        for participant, hits in zip(participants, equilibrium.hits, strict=True)
    }
    allocations: dict[str, Allocation] = {}
    for unit in units:
        allocations |= _share(unit, _fixed(sum(spaces[participant.name] for participant in unit)))[
            1
        ]
    return equilibrium.price, allocations


def _fixed(space: float) -> Callable[[float], float]:
    return lambda _: space


def _apply_guarantees(plan: Plan, participants: Sequence[_Participant]) -> None:
    guarantees = [
        plan.guarantees.get(participant.name, Guarantee()) for participant in participants
    ]
    budgets = sum(each.budget or 0 for each in guarantees)
    for_sale = 1 - sum(each.min_share for each in guarantees if not each.budget)
    for participant, guarantee in zip(participants, guarantees, strict=True):
        bought = for_sale * guarantee.budget / budgets if guarantee.budget else 0.0
        usable = participant.space(participant.cohorts.most_hits)
        participant.most = min(usable, (guarantee.max_share or math.inf) * plan.target)
        participant.least = min(participant.most, max(guarantee.min_share, bought) * plan.target)
    floors = sum(participant.least for participant in participants)
    if floors > plan.target:
        for participant in participants:
            participant.least *= plan.target / floors
    if sum(participant.most for participant in participants) > plan.target:
        _apply_hit_ratio_targets(plan, participants, guarantees)


def _apply_hit_ratio_targets(
    plan: Plan, participants: Sequence[_Participant], guarantees: Sequence[Guarantee]
) -> None:
    """Meet the cheapest targets first. One that does not fit is left unmet, to starve nobody."""
    needs = []
    for participant, guarantee in zip(participants, guarantees, strict=True):
        if guarantee.target_hit_ratio:
            equilibrium = _reach(
                participant, participant.cohorts.request_shares, guarantee.target_hit_ratio
            )
            needs.append((participant.bounded(equilibrium.hits[0]), participant))
    free = plan.target - sum(participant.least for participant in participants)
    for space, participant in sorted(needs, key=lambda need: need[0]):
        if space - participant.least <= free:
            free -= space - participant.least
            participant.least = participant.most = space


def _reach(participant: _Participant, weights: Floats, goal: float) -> _Equilibrium:
    """Find the price at which the weighted sum of a publisher's hit probabilities is `goal`."""
    return _find_equilibrium(
        lambda price: [participant.cohorts.hits_at(price)],
        lambda _, hits: float(weights @ hits[0]) - goal,
        [participant.cohorts.most_hits],
    )


def _characteristic_time(participants: Sequence[_Participant], occupancy: float) -> float | None:
    reset = any(participant.cohorts.object_class.reset for participant in participants)
    equilibrium = _find_equilibrium(
        lambda price: [
            participant.cohorts.hits_with_timer(1 / price, reset) for participant in participants
        ],
        lambda _, hits: sum(map(_Participant.space, participants, hits)) - occupancy,
        [participant.cohorts.most_hits for participant in participants],
    )
    return 1 / equilibrium.price if equilibrium.price else None


def _find_equilibrium(
    demand: Callable[[float], Sequence[Floats]],
    excess: Callable[[float, Sequence[Floats]], float],
    when_free: Sequence[Floats],
) -> _Equilibrium:
    """Find the price at which `excess`, which falls as the price rises, is zero."""
    if excess(0.0, when_free) <= 0:
        return _Equilibrium(0.0, when_free)
    # This holds the nearest trial on each side, keyed by whether its demand was too high.
    sides: dict[bool, tuple[float, float, Sequence[Floats]]] = {}
    log_price, stride = 0.0, 2.0
    while True:
        hits = demand(math.exp(log_price))
        over = excess(math.exp(log_price), hits)
        sides[over > 0] = log_price, over, hits
        if len(sides) == 2:
            (low, too_much, more), (high, too_little, fewer) = sides[True], sides[False]
            if high - low < _PRECISION:
                break
            log_price = (low + high) / 2
        elif abs(log_price) >= _LOG_PRICE_LIMIT:
            return _Equilibrium(math.exp(log_price), hits)
        else:
            log_price = math.copysign(min(abs(log_price) + stride, _LOG_PRICE_LIMIT), over or -1)
            stride *= 2
    part = too_much / (too_much - too_little)
    mixed = [start + part * (end - start) for start, end in zip(more, fewer, strict=True)]
    return _Equilibrium(math.exp(high), mixed)
