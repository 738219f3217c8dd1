"""Enforces floors, caps, budgets and hit-ratio targets.

A floor or a cap that binds gives its publisher a price of its own. That price is stepped by α's
rule, as if the publisher were alone in a cache of that size. So a neighbour that moves α does not
move it. The bound stops binding when that price meets α again. A budget acts as a floor. A
hit-ratio target is a multiplier on α.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from msgspec.structs import replace

from tenure.control.observations import Occupancy, Tally
from tenure.control.plan import Guarantee, Plan
from tenure.control.state import CAP, FLOOR, UNBOUND, ControllerState, PublisherState, TargetStatus
from tenure.control.stepping import log_step, noise_band, stepped

_EMPTY = Occupancy(0, 0)
_NO_TRAFFIC = Tally()
_YIELD_GAIN = 0.5
_CAP_TOLERANCE = 1.05
_ROOM_TO_GROW = 1.25
_TARGET_GAIN = 3.0
_MOST_MAKE_UP = 0.03
_MAKE_UP_REQUESTS = 10_000
_TARGET_FAR = 0.08
_TARGETS_DIP = 0.25
_TARGET_TOLERANCE = 0.01
_MULTIPLIER_RANGE = 1000.0
_FLOOR_RANGE = 1e9
# Publishers with a target and no max_share leave the rest of the cache to the others.
_TARGETS_SHARE = 0.8
_RECENT_REQUESTS = 2000


@dataclass(slots=True)
class _Tick:
    price: float
    error: float  # This is the whole cache's occupancy error, in noise bands.
    targets_error: float
    turnover: float


@dataclass(slots=True)
class _Held:
    space: int
    objects: int


def step_guarantees(
    plan: Plan,
    state: ControllerState,
    tallies: Mapping[str, Tally],
    occupancy: Mapping[str, Occupancy],
    turnover: float,
) -> None:
    column = 1 if plan.in_objects else 0
    spaces = {name: occupancy.get(name, _EMPTY)[column] for name in plan.guarantees}
    floors, state.market_price = _floors(plan, spaces)
    tick = _Tick(
        state.price,
        (state.space / plan.target - 1) / noise_band(state.objects),
        _targets_error(plan, spaces),
        turnover,
    )
    target, headroom = plan.target, plan.headroom
    for name, guarantee in plan.guarantees.items():
        publisher_state, space = state.publisher_states[name], spaces[name]
        cap = guarantee.max_share * target if guarantee.max_share else math.inf
        publisher_state.floor = floors[name]
        publisher_state.margin = publisher_state.floor * headroom
        publisher_state.spare = space - publisher_state.floor - publisher_state.margin
        objects = occupancy.get(name, _EMPTY).objects
        publisher_state.over_cap = space > cap and space > cap * max(
            1 + headroom, _cap_tolerance(objects)
        )
        flow = tallies.get(name)
        if flow is None and publisher_state.binding is UNBOUND:
            continue
        flow = flow or _NO_TRAFFIC
        _count_requests(publisher_state, flow, objects)
        if guarantee.target_hit_ratio:
            alone = space >= state.space
            _step_target(publisher_state, guarantee, flow, objects, tick, alone)
        if publisher_state.floor or guarantee.max_share or publisher_state.binding is not UNBOUND:
            _step_bounds(publisher_state, flow, _Held(space, objects), cap, tick)


def _cap_tolerance(objects: int) -> float:
    """Return how far a cap may be exceeded.

    Beyond it newcomers are refused whatever their worth, so it allows for chance.
    """
    return min(_CAP_TOLERANCE, 1 + noise_band(objects) / 2)


def _floors(plan: Plan, spaces: Mapping[str, int]) -> tuple[dict[str, float], float]:
    """Return each publisher's floor, and the market price of a unit of space for an hour."""
    target = plan.target
    floors = {name: each.min_share * target for name, each in plan.guarantees.items()}
    payers = {name: each.budget for name, each in plan.guarantees.items() if each.budget}
    if not payers:
        return floors, 0.0
    pool = target - sum(floor for name, floor in floors.items() if name not in payers)
    money = sum(payers.values())
    # A min_share above what the budget buys comes out of the pool first.
    for name in sorted(payers, key=lambda name: -floors[name] / payers[name]):
        if floors[name] * money <= pool * payers[name]:
            break
        pool -= floors[name]
        money -= payers.pop(name)
    # What a payer cannot use is divided among the others, who then get more for their money.
    wants = {
        name: min(spaces[name] * _ROOM_TO_GROW, (plan.guarantees[name].max_share or 1) * target)
        for name in payers
    }
    space_for_money = pool / money if payers else 0.0
    for name in sorted(payers, key=lambda name: wants[name] / payers[name])[:-1]:
        if wants[name] >= space_for_money * payers[name]:
            break
        pool -= wants[name]
        money -= payers[name]
        space_for_money = pool / money if money > 0 else space_for_money
    for name, budget in payers.items():
        most = (plan.guarantees[name].max_share or 1) * target
        floors[name] = max(floors[name], min(budget * space_for_money, most))
    return floors, 1 / space_for_money if space_for_money > 0 else 0.0


def _targets_error(plan: Plan, spaces: Mapping[str, int]) -> float:
    held = sum(spaces[name] for name, each in plan.guarantees.items() if each.target_hit_ratio)
    return held / (_TARGETS_SHARE * plan.target) - 1


def _count_requests(publisher_state: PublisherState, flow: Tally, objects: int) -> None:
    kept = math.exp(-flow.requests / max(_RECENT_REQUESTS, 4 * objects))
    publisher_state.requests = publisher_state.requests * kept + flow.requests
    publisher_state.hits = publisher_state.hits * kept + flow.hits
    publisher_state.first_requests = publisher_state.first_requests * kept + flow.first_requests


def _step_bounds(
    publisher_state: PublisherState, flow: Tally, held: _Held, cap: float, tick: _Tick
) -> None:
    space, price = held.space, tick.price * publisher_state.multiplier
    publisher_state.departures = min(
        publisher_state.departures + flow.departures, held.objects + 1.0
    )
    if publisher_state.binding is UNBOUND:
        if space > cap:
            publisher_state.binding, publisher_state.own_price = CAP, price
        elif space < publisher_state.floor and flow.departures and price:
            publisher_state.binding, publisher_state.own_price = FLOOR, price
    if publisher_state.binding is CAP:
        # An own price of zero is waiting to be fitted to the publisher's stored objects.
        if publisher_state.own_price:
            _step_own_price(publisher_state, flow, held, cap, tick)
        if space < cap / 2 or (price and price >= publisher_state.own_price and space < cap):
            publisher_state.binding = UNBOUND
        publisher_state.own_price = max(publisher_state.own_price, price)
    elif publisher_state.binding is FLOOR and price:
        # Only a publisher that both loses objects and asks for more is using its floor.
        answered = int(min(flow.arrivals, publisher_state.departures))
        publisher_state.departures -= answered
        _step_own_price(
            publisher_state, replace(flow, departures=answered), held, publisher_state.floor, tick
        )
        publisher_state.own_price = max(publisher_state.own_price, price / _FLOOR_RANGE)
        if publisher_state.own_price >= price or space > cap * _CAP_TOLERANCE:
            publisher_state.binding = UNBOUND


def _step_own_price(
    publisher_state: PublisherState, flow: Tally, held: _Held, goal: float, tick: _Tick
) -> None:
    error = held.space / goal - 1 if goal > 0 else 1.0
    step = log_step(error, flow, held.space, held.objects)
    # A quiet publisher must give up its excess as fast as the other publishers need the space.
    contested = tick.error > -1
    beyond_noise = min(error, 1.0) - noise_band(held.objects) / (3 if contested else 1)
    if beyond_noise > 0 and (contested or publisher_state.binding is CAP):
        step = max(step, _YIELD_GAIN * beyond_noise * tick.turnover)
    publisher_state.own_price = stepped(publisher_state.own_price, step)


def _step_target(
    publisher_state: PublisherState,
    guarantee: Guarantee,
    flow: Tally,
    objects: int,
    tick: _Tick,
    alone: bool,
) -> None:
    target = guarantee.target_hit_ratio or 0.0
    scale = max(objects, flow.requests, 50)
    # Hits that were lost earlier are made up later, so that the target holds on average.
    most = _MOST_MAKE_UP * _MAKE_UP_REQUESTS
    owed = publisher_state.owed_hits + target * flow.requests - flow.hits
    publisher_state.owed_hits = min(most, max(-most, owed))
    aim = target + publisher_state.owed_hits / _MAKE_UP_REQUESTS
    step = _TARGET_GAIN * (flow.hits - aim * flow.requests) / scale
    # Far from the target a full step would overshoot, because space is won back slowly.
    step /= max(1.0, abs(publisher_state.hit_ratio - target) / _TARGET_FAR)
    turnover = min(1.0, flow.arrivals / scale)
    lacking = publisher_state.hit_ratio < target - _TARGET_TOLERANCE
    multiplier, crowded = publisher_state.multiplier, False
    if publisher_state.first_requests > (1 - target) * publisher_state.requests and lacking:
        publisher_state.target_status = TargetStatus.TOO_MANY_FIRST_REQUESTS
        publisher_state.multiplier = multiplier ** (1 - turnover / 4)
        return
    if guarantee.max_share:
        crowded = publisher_state.binding is CAP
        step = max(step, 0.0) if crowded else step
    elif lacking and multiplier <= 1 and tick.targets_error > -0.05:
        crowded = True
        step = min(tick.targets_error * turnover, -math.log(multiplier))
    # The publisher's space dips under the limit at times, which does not make the target feasible.
    near_limit = not guarantee.max_share and tick.targets_error > -_TARGETS_DIP
    crowded = crowded or (
        near_limit and publisher_state.target_status is TargetStatus.TOO_LITTLE_ROOM
    )
    no_room = lacking and (crowded or multiplier <= 1 / _MULTIPLIER_RANGE)
    publisher_state.target_status = (
        TargetStatus.TOO_LITTLE_ROOM if no_room else TargetStatus.FEASIBLE
    )
    # Giving up space helps only if somebody else will use it.
    unwanted = alone or tick.error < -1 or publisher_state.binding is FLOOR
    if tick.price and not (step > 0 and multiplier >= 1 and unwanted):
        multiplier *= math.exp(step)
        publisher_state.multiplier = min(_MULTIPLIER_RANGE, max(1 / _MULTIPLIER_RANGE, multiplier))
