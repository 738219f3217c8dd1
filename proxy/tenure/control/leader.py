"""One tick of the leader: it steps the price, learns from traffic, and starts repricing."""

import math
from collections.abc import Mapping

from tenure.control import frecency, scales, stepping
from tenure.control.guarantees import step_guarantees
from tenure.control.observations import Observations, Occupancy, Tally
from tenure.control.plan import SHARED_LEARNER, Plan
from tenure.control.state import (
    CAP,
    FLOOR,
    UNBOUND,
    ControllerState,
    PublisherState,
    Reuse,
    TargetStatus,
    TurnoverRate,
)
from tenure.control.utilities import bounded_exp

_RATE_TURNOVERS = 4.0
# Repricing reads every stored object, so it is put off for a while after a small move of the price.
_REPRICING_DISTANCE = 0.03
_REPRICING_TURNOVERS = 0.4
_URGENT_REPRICING_DISTANCE = 0.2
_REPRICING_DISTANCE_OF_ONE = 1.0
_RISE_ABOVE_TARGET = 1.005
_LARGE_SHARE = 0.01
_CROWDING_PRESSURE = 0.5
_STEEP_RISE = 1.15


def step(
    plan: Plan,
    state: ControllerState,
    seen: Observations,
    occupancy: Mapping[str, Occupancy],
    now: float,
) -> None:
    column = 1 if plan.in_objects else 0
    state.space = float(max(0, sum([each[column] for each in occupancy.values()])))
    state.objects = max(0, sum([each[1] for each in occupancy.values()]))
    _add_units(plan, state, seen)
    arrivals = sum([tally.arrivals for tally in seen.tallies.values()])
    turnover = _turnover(arrivals, state.objects)
    elapsed = _update_turnover_rate(state.turnover_rate, turnover, now, bool(seen))
    if _learn(state, seen, occupancy, arrivals, now) and state.price:
        state.needs_check = plan.additive_step is None
        begin_repricing(state)
    if len(state.scales.factors) > 1 and state.price:
        scales.note_lru_usage(state.scales, seen.lru_usage, turnover, elapsed)
    _step_price(plan, state, seen, arrivals)
    state.expired_by_repricing = 0
    if plan.guarantees:
        step_guarantees(plan, state, seen.tallies, occupancy, turnover)
    state.turnovers_since_repricing += turnover
    if _timers_are_old(plan, state, occupancy):
        if state.price > state.applied_price * _STEEP_RISE > 0 and plan.additive_step is None:
            state.needs_check = True
        begin_repricing(state)


def stiffness(plan: Plan, state: ControllerState) -> float:
    """Return the power to which the price is raised to give α."""
    units = state.scales.factors
    if len(units) != 1:
        return 1.0
    return next(kind.utility.stiffness for kind in plan.classes.values() if kind.unit in units)


def alpha_of(price: float, stiffness: float) -> float:
    return price if stiffness == 1 or not price else bounded_exp(stiffness * math.log(price))


def begin_repricing(state: ControllerState) -> None:
    # A pass that is under way has set some timers at the old price, so a whole pass must follow.
    state.repricings_left = 2 if state.repricings_left else 1
    state.applied_price, state.turnovers_since_repricing = state.price, 0.0
    for publisher_state in state.publisher_states.values():
        publisher_state.applied_price = publisher_state.price(state.price)


def refill(state: ControllerState) -> None:
    """Keep everything until the cache is at its target, and then fit the price afresh."""
    state.price, state.drain, state.needs_check = 0.0, 0.0, False
    state.scales.factors = dict.fromkeys(state.scales.factors, 1.0)
    scales.restart(state.scales)


def forget_own_prices(state: ControllerState) -> None:
    for publisher_state in state.publisher_states.values():
        publisher_state.binding, publisher_state.own_price = UNBOUND, 0.0


def _add_units(plan: Plan, state: ControllerState, seen: Observations) -> None:
    new = seen.lru_usage.keys() - state.scales.factors.keys()
    if new and (new := new & {kind.unit for kind in plan.classes.values()}):
        state.scales.factors.update(dict.fromkeys(sorted(new), 1.0))
        refill(state)
        forget_own_prices(state)


def _turnover(arrivals: int, objects: int) -> float:
    return max(0, arrivals) / max(objects, arrivals, 1)


def _learn(
    state: ControllerState,
    seen: Observations,
    occupancy: Mapping[str, Occupancy],
    arrivals: int,
    now: float,
) -> bool:
    """Returns whether any of frecency's curves has changed."""
    turnovers, objects = {}, state.objects
    for name in state.reuse.keys() - {SHARED_LEARNER}:
        own_arrivals = seen.tallies[name].arrivals if name in seen.tallies else 0
        own_objects = occupancy[name].objects if name in occupancy else 0
        turnovers[name] = _turnover(own_arrivals, own_objects)
        arrivals, objects = arrivals - own_arrivals, objects - own_objects
    turnovers[SHARED_LEARNER] = _turnover(arrivals, objects)
    changed = False
    for name, reuse in state.reuse.items():
        _update_turnover_rate(reuse.turnover_rate, turnovers[name], now, turnovers[name] > 0)
        changed |= frecency.learn(reuse, seen.reuse.get(name, {}), turnovers[name], now)
    return changed


def _update_turnover_rate(
    turnover_rate: TurnoverRate, turnover: float, now: float, busy: bool
) -> float:
    if turnover_rate.started is None:
        if not busy:
            return 0.0
        turnover_rate.started = turnover_rate.stepped = now
    elapsed = max(0.0, now - turnover_rate.stepped)
    kept = math.exp(-turnover / _RATE_TURNOVERS)
    turnover_rate.stepped = now
    turnover_rate.seconds = turnover_rate.seconds * kept + elapsed
    turnover_rate.turnovers = turnover_rate.turnovers * kept + turnover
    return elapsed


def _step_price(plan: Plan, state: ControllerState, seen: Observations, arrivals: int) -> None:
    power = stiffness(plan, state)
    alpha = alpha_of(state.price, power)
    target = plan.target_at(alpha)
    flow = _flow_at_common_price(state, seen)
    if plan.additive_step is not None:
        alpha += plan.additive_step * flow.requests * (state.space - target)
        state.price = stepping.stepped(alpha ** (1 / power), 0.0) if alpha > 0 else 0.0
        return
    # Large objects can keep a full cache below its target, so an eviction counts as full too.
    full = state.space >= target or flow.pressure > 0
    # A fit puts the oldest objects at the end of their timers, so an idle cache is not fitted.
    state.needs_fit = not state.price and (state.needs_fit or (full and flow.arrivals > 0))
    if not state.price:
        return
    error = state.space / target - 1
    # What a higher price removed is no sign of falling traffic.
    departures = max(0, flow.departures - state.expired_by_repricing)
    state.drain = stepping.drain_after(state.drain, departures, arrivals)
    if stepping.has_room(state.space / plan.target - 1, state.drain, flow, state.objects):
        refill(state)
    else:
        state.price = stepping.stepped(
            state.price, stepping.log_step(error, flow, state.space, state.objects)
        )


def _flow_at_common_price(state: ControllerState, seen: Observations) -> Tally:
    """Add up the traffic that a move of α would affect. Counting the rest would wind α up."""
    flow, offered = Tally(), 0
    for name, tally in seen.tallies.items():
        publisher_state = state.publisher_states.get(name)
        binding = publisher_state.binding if publisher_state else UNBOUND
        flow.requests += tally.requests
        flow.crowded_space += tally.crowded_space
        if binding is not FLOOR:
            flow.arrivals += tally.arrivals
            flow.arrived_space += tally.arrived_space
        if binding is UNBOUND:
            flow.pressure += tally.pressure
            offered += tally.arrived_space
        if binding is not CAP:
            flow.departures += tally.departures
    flow.pressure += _CROWDING_PRESSURE * min(flow.crowded_space, offered)
    return flow


def _timers_are_old(plan: Plan, state: ControllerState, occupancy: Mapping[str, Occupancy]) -> bool:
    rested = state.turnovers_since_repricing > _REPRICING_TURNOVERS
    allowed = _REPRICING_DISTANCE if rested else _URGENT_REPRICING_DISTANCE
    # A higher price acts at once only through repricing, which is needed to cut a peak short.
    target = plan.target_at(alpha_of(state.price, stiffness(plan, state)))
    above_target = state.space > target * (1 + stepping.noise_band(state.objects) / 2)
    if above_target and state.price > state.applied_price * _RISE_ABOVE_TARGET:
        return True
    if stepping.distance(state.price, state.applied_price) > allowed:
        return True
    moved = 0.0
    for name, publisher_state in state.publisher_states.items():
        held = occupancy.get(name)
        if held is not None and held.objects:
            distance = stepping.distance(
                publisher_state.price(state.price), publisher_state.applied_price
            )
            # Among a thousand small publishers, one has always just moved.
            large = held.objects > _LARGE_SHARE * state.objects
            if distance > _REPRICING_DISTANCE_OF_ONE and (rested or large):
                return True
            moved += distance * held.objects
    return moved > allowed * state.objects


def fit_to_plan(plan: Plan, state: ControllerState) -> None:
    """Carry a state over to a config that has changed."""
    state.publisher_states = {
        name: state.publisher_states.get(name) or PublisherState() for name in plan.guarantees
    }
    learners = (SHARED_LEARNER, *plan.own_learners())
    state.reuse = {name: state.reuse.get(name) or Reuse() for name in learners}
    if state.scales.factors.keys() - {kind.unit for kind in plan.classes.values()}:
        state.scales.factors = {}
        refill(state)
        forget_own_prices(state)
    for name, publisher_state in state.publisher_states.items():
        guarantee = plan.guarantees[name]
        if not guarantee.target_hit_ratio:
            publisher_state.multiplier, publisher_state.target_status = 1.0, TargetStatus.FEASIBLE
        if publisher_state.binding is CAP and not guarantee.max_share:
            publisher_state.binding, publisher_state.over_cap = UNBOUND, False
        if publisher_state.binding is FLOOR and not (guarantee.min_share or guarantee.budget):
            publisher_state.binding = UNBOUND
    if state.objects:
        begin_repricing(state)
