"""Fits prices to a fair sample of the stored objects. Only the leader does this."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial

from tenure.control import scales
from tenure.control.plan import Plan
from tenure.control.pricing import Pricer, Prices
from tenure.control.state import CAP, ControllerState
from tenure.control.stepping import noise_band
from tenure.control.tracked import TrackedObject

_SAMPLE = 400
# The price that keeps every last object is set by one outlier, and is far too low.
_KEPT_SHARE = 0.98
_LOG_RANGE = 60.0
_ROUNDS = 13

_Timer = Callable[[TrackedObject, float], float]


def wants_sample(state: ControllerState) -> bool:
    waiting = state.needs_fit or state.needs_check
    return waiting or scales.is_due(state.scales) or bool(_unfitted_caps(state))


def use_sample(
    plan: Plan, state: ControllerState, prices: Prices, sample: Sequence[TrackedObject], now: float
) -> None:
    if state.needs_fit:
        _fit_common_price(plan, state, prices, sample, now)
        return
    if state.needs_check:
        _limit_price_rise(plan, state, prices, sample, now)
    if unfitted := _unfitted_caps(state):
        by_publisher = defaultdict(list)
        for tracked in sample:
            by_publisher[tracked.publisher].append(tracked)
        for name in unfitted & by_publisher.keys():
            timer = partial(_scaled_timer, prices)
            own_price = _fit(plan, by_publisher[name], _KEPT_SHARE, timer, now)
            state.publisher_states[name].own_price = own_price
    if scales.is_due(state.scales):
        spaces: dict[str, float] = defaultdict(float)
        for tracked in sample:
            spaces[prices.pricer(tracked).unit] += plan.space(tracked.size)
        scales.calibrate(state, spaces)


def _unfitted_caps(state: ControllerState) -> set[str]:
    """Return the publishers that reached their cap while the cache had room, and so no price."""
    publisher_states = state.publisher_states.items()
    return {name for name, each in publisher_states if not each.own_price and each.binding is CAP}


def _fit_common_price(
    plan: Plan, state: ControllerState, prices: Prices, sample: Sequence[TrackedObject], now: float
) -> None:
    keep = _KEPT_SHARE * min(1.0, plan.target / max(state.space, 1))
    state.needs_fit = False
    factors = state.scales.factors
    if len(factors) <= 1:
        state.price = _fit(plan, sample, keep, partial(_scaled_timer, prices), now)
    else:
        state.price = _fit(plan, sample, keep, partial(_lru_timer, prices), now)
        # Each unit is tried on the whole sample, since one that is new has no objects of its own.
        for unit, pricer in {each.unit: each for each in prices.pricers.values()}.items():
            if unit in factors:
                timer = partial(_timer_as, pricer, prices)
                factors[unit] = _fit(plan, sample, keep, timer, now) / state.price
    state.applied_price = state.price


def _limit_price_rise(
    plan: Plan, state: ControllerState, prices: Prices, sample: Sequence[TrackedObject], now: float
) -> None:
    """Limit the price, so that a steep rise or lower hazards do not drop too many objects.

    They would take long to fetch again.
    """
    state.needs_check = False
    priced = [tracked for tracked in sample[:_SAMPLE] if tracked.publisher not in prices.own]
    total = sum([plan.space(tracked.size) for tracked in priced])
    kept = sum([plan.space(each.size) for each in priced if each.began + prices.timer(each) > now])
    keep = min(_KEPT_SHARE, plan.target * (1 - noise_band(len(priced)) / 2) / max(state.space, 1))
    if kept < keep * total:
        state.price = min(
            state.price, _fit(plan, priced, keep, partial(_scaled_timer, prices), now)
        )


def _scaled_timer(prices: Prices, tracked: TrackedObject, price: float) -> float:
    pricer = prices.pricer(tracked)
    return pricer.timer(tracked, price * (pricer.factor or 1.0))


def _lru_timer(prices: Prices, tracked: TrackedObject, price: float) -> float:
    return prices.pricer(tracked).kind.weight / price


def _timer_as(pricer: Pricer, prices: Prices, tracked: TrackedObject, price: float) -> float:
    return pricer.timer(tracked, price * pricer.kind.weight / prices.pricer(tracked).kind.weight)


def _fit(
    plan: Plan, sample: Sequence[TrackedObject], keep: float, timer: _Timer, now: float
) -> float:
    """Return the highest price at which the share `keep` of the sample's space stays stored."""
    doubtful = list(sample[:_SAMPLE])
    allowed_loss = (1 - keep) * sum(plan.space(tracked.size) for tracked in doubtful)
    # Logs give times in whole seconds, and an object of no age would be kept at any price.
    least_age = max(now - tracked.began for tracked in doubtful) / 100 or 1.0
    low, high, lost = -_LOG_RANGE, _LOG_RANGE, 0
    for _ in range(_ROUNDS):
        middle = (low + high) / 2
        price = math.exp(middle)
        kept: list[TrackedObject] = []
        dropped: list[TrackedObject] = []
        for tracked in doubtful:
            age = max(now - tracked.began, least_age)
            (kept if timer(tracked, price) > age else dropped).append(tracked)
        loss = lost + sum(plan.space(tracked.size) for tracked in dropped)
        # Timers fall as the price rises, so each round settles one side of the sample.
        if loss <= allowed_loss:
            low, lost, doubtful = middle, loss, kept
        else:
            high, doubtful = middle, dropped
    return math.exp(low)
