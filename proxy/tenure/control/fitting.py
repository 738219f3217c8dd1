"""What the leader works out from a fair sample of the stored objects."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial

from tenure.control import scales
from tenure.control.entry import Entry
from tenure.control.plan import Plan
from tenure.control.pricing import Pricer, Prices
from tenure.control.state import CAP, State
from tenure.control.stepping import noise_band

_SAMPLE = 400
# The price that keeps every last object is set by one outlier, and is far too low.
_KEPT_SHARE = 0.98
_LOG_RANGE = 60.0
_ROUNDS = 13

_Timer = Callable[[Entry, float], float]


def wants_sample(state: State) -> bool:
    waiting = state.needs_fit or state.needs_check
    return waiting or scales.is_due(state.scales) or bool(_unfitted_caps(state))


def use_sample(
    plan: Plan, state: State, prices: Prices, sample: Sequence[Entry], now: float
) -> None:
    if state.needs_fit:
        _fit_common_price(plan, state, prices, sample, now)
        return
    if state.needs_check:
        _hold_back(plan, state, prices, sample, now)
    if unfitted := _unfitted_caps(state):
        by_publisher = defaultdict(list)
        for entry in sample:
            by_publisher[entry.publisher].append(entry)
        for name in unfitted & by_publisher.keys():
            timer = partial(_scaled_timer, prices)
            own_price = _fit(plan, by_publisher[name], _KEPT_SHARE, timer, now)
            state.standings[name].own_price = own_price
    if scales.is_due(state.scales):
        spaces: dict[str, float] = defaultdict(float)
        for entry in sample:
            spaces[prices.pricer(entry).unit] += plan.space(entry.size)
        scales.calibrate(state, spaces)


def _unfitted_caps(state: State) -> set[str]:
    """Publishers that reached their cap while the cache had room, and so had no price."""
    standings = state.standings.items()
    return {name for name, each in standings if not each.own_price and each.binding is CAP}


def _fit_common_price(
    plan: Plan, state: State, prices: Prices, sample: Sequence[Entry], now: float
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
    state.swept_price = state.price


def _hold_back(
    plan: Plan, state: State, prices: Prices, sample: Sequence[Entry], now: float
) -> None:
    """A steep rise in the price, or lower hazards, must not drop what takes long to win back."""
    state.needs_check = False
    priced = [entry for entry in sample[:_SAMPLE] if entry.publisher not in prices.own]
    total = sum([plan.space(entry.size) for entry in priced])
    kept = sum([plan.space(each.size) for each in priced if each.began + prices.timer(each) > now])
    keep = min(_KEPT_SHARE, plan.target * (1 - noise_band(len(priced)) / 2) / max(state.space, 1))
    if kept < keep * total:
        state.price = min(
            state.price, _fit(plan, priced, keep, partial(_scaled_timer, prices), now)
        )


def _scaled_timer(prices: Prices, entry: Entry, price: float) -> float:
    pricer = prices.pricer(entry)
    return pricer.timer(entry, price * (pricer.factor or 1.0))


def _lru_timer(prices: Prices, entry: Entry, price: float) -> float:
    return prices.pricer(entry).kind.weight / price


def _timer_as(pricer: Pricer, prices: Prices, entry: Entry, price: float) -> float:
    return pricer.timer(entry, price * pricer.kind.weight / prices.pricer(entry).kind.weight)


def _fit(plan: Plan, sample: Sequence[Entry], keep: float, timer: _Timer, now: float) -> float:
    """The highest price at which the share `keep` of the sample's space would still be stored."""
    doubtful = list(sample[:_SAMPLE])
    allowed_loss = (1 - keep) * sum(plan.space(entry.size) for entry in doubtful)
    # Logs give times in whole seconds, and an object of no age would be kept at any price.
    least_age = max(now - entry.began for entry in doubtful) / 100 or 1.0
    low, high, lost = -_LOG_RANGE, _LOG_RANGE, 0
    for _ in range(_ROUNDS):
        middle = (low + high) / 2
        price = math.exp(middle)
        kept: list[Entry] = []
        dropped: list[Entry] = []
        for entry in doubtful:
            age = max(now - entry.began, least_age)
            (kept if timer(entry, price) > age else dropped).append(entry)
        loss = lost + sum(plan.space(entry.size) for entry in dropped)
        # Timers fall as the price rises, so each round settles one side of the sample.
        if loss <= allowed_loss:
            low, lost, doubtful = middle, loss, kept
        else:
            high, doubtful = middle, dropped
    return math.exp(low)
