"""From a price to one object's timer."""

import math
from collections.abc import Callable, Sequence

from tenure.control import primal
from tenure.control.classes import ObjectClass
from tenure.control.entry import Entry
from tenure.control.frecency import Curves, Frecency
from tenure.control.plan import Algorithm, Estimator, Plan, TimerUpdate
from tenure.control.utilities import BetaFair, bounded_exp

_FIT_RANGE = 60.0
_FIT_ROUNDS = 13


class Pricer:
    """Sets the timers of one class. `factor` is its unit's scale, or 0 if that has none yet."""

    def __init__(self, kind: ObjectClass, plan: Plan, curves: Curves) -> None:
        self.kind = kind
        self.unit = kind.unit
        self.reset = kind.reset
        self.factor = 0.0
        self.curves = curves
        self.learns = isinstance(kind.utility, Frecency)
        # A linear utility has no gradient to follow: its optimum is all or nothing.
        linear = isinstance(kind.utility, BetaFair) and not kind.utility.beta
        self.steps_timers = plan.algorithm is not Algorithm.DUAL and not linear
        self._hit_miss = plan.timer_update is TimerUpdate.HIT_MISS
        self._one_sample = plan.estimator is Estimator.ONE_SAMPLE
        self._stiffness = kind.utility.stiffness

    def timer(self, entry: Entry, price: float) -> float:
        if self.learns:
            worth = self.kind.worth(entry.size, entry.origin_seconds)
            return self.curves.timer(entry.cohort, price / worth)
        if self.steps_timers and entry.unit_timer:
            return entry.unit_timer / price
        samples = math.inf if self._one_sample else entry.samples
        return self.kind.utility.timer(
            self._own_price(entry, price), entry.gap, samples, self.reset
        )

    def step_timer(self, entry: Entry, price: float, hits: int, misses: int) -> None:
        """The first timer is the dual algorithm's. Between requests it follows the price."""
        timer = self.timer(entry, price)
        if entry.unit_timer:
            own = self._own_price(entry, price)
            if self._hit_miss:
                timer = primal.hit_miss_step(self.kind, timer, entry.gap, own, hits, misses)
            else:
                timer = primal.gradient_step(self.kind, timer, entry.gap, own)
        entry.unit_timer = timer * price

    def _own_price(self, entry: Entry, price: float) -> float:
        if self._stiffness != 1:
            price = bounded_exp(self._stiffness * math.log(price))
        return price / self.kind.worth(entry.size, entry.origin_seconds)


def fit_price(
    sample: Sequence[tuple[Entry, float]], keep: float, is_kept: Callable[[Entry, float], bool]
) -> float:
    """The highest price that keeps the share `keep` of a sample of (entry, space)."""
    allowed_loss = (1 - keep) * sum(space for _, space in sample)
    low, high = -_FIT_RANGE, _FIT_RANGE
    doubtful, lost = list(sample), 0.0
    for _ in range(_FIT_ROUNDS):
        middle = (low + high) / 2
        price = math.exp(middle)
        verdicts = [(pair, is_kept(pair[0], price)) for pair in doubtful]
        loss = lost + sum(pair[1] for pair, kept in verdicts if not kept)
        fits = loss <= allowed_loss
        # Timers fall as the price rises, so one side of the sample is now settled.
        doubtful = [pair for pair, kept in verdicts if kept == fits]
        low, high, lost = (middle, high, loss) if fits else (low, middle, lost)
    return math.exp(low)
