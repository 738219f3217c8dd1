"""From the shared state to one object's timer."""

import math
from collections.abc import Mapping

from tenure.control import primal
from tenure.control.classes import ObjectClass
from tenure.control.entry import Entry
from tenure.control.eviction import earliness
from tenure.control.frecency import Frecency, Learner
from tenure.control.plan import (
    DEFAULT_CLASS,
    SHARED_LEARNER,
    Algorithm,
    Estimator,
    Plan,
    TimerUpdate,
)
from tenure.control.state import Reuse, State
from tenure.control.utilities import BetaFair, bounded_exp

_RESTART_RATIO = 1.3
_SETTLED_REQUESTS = 16


def _is_current(entry: Entry, price: float) -> bool:
    """Steps are too slow for an object that is new, or whose price has moved far since the last."""
    settled = entry.timer > 0 and entry.samples > _SETTLED_REQUESTS
    return settled and 1 / _RESTART_RATIO < entry.timer_price / price < _RESTART_RATIO


class Pricer:
    """Sets the timers of one class. `factor` is its unit's scale, or 0 if that has none yet."""

    def __init__(self, kind: ObjectClass, plan: Plan, learners: Mapping[str, Learner]) -> None:
        self.kind = kind
        self.unit = kind.unit
        self.reset = kind.reset
        self.factor = 0.0
        self._learners, self._shared = learners, learners[SHARED_LEARNER]
        self.learns = isinstance(kind.utility, Frecency)
        # A linear utility has no gradient to follow: its optimum is all or nothing.
        linear = isinstance(kind.utility, BetaFair) and not kind.utility.beta
        self.steps_timers = plan.algorithm is not Algorithm.DUAL and not linear
        self._hit_miss = plan.timer_update is TimerUpdate.HIT_MISS
        self._one_sample = plan.estimator is Estimator.ONE_SAMPLE
        self._stiffness = kind.utility.stiffness

    def timer(self, entry: Entry, price: float) -> float:
        kind = self.kind
        if self.learns:
            worth = kind.worth(entry.size, entry.origin_seconds)
            learner = self._learners.get(entry.publisher, self._shared)
            return learner.curves.timer(entry.cohort, price / worth)
        if self.steps_timers and _is_current(entry, price):
            return entry.timer * entry.timer_price / price
        # The paper uses its one sample as if it were exact.
        samples = math.inf if self._one_sample else entry.samples
        return kind.utility.timer(self._own_price(entry, price), entry.gap, samples, self.reset)

    def step_timer(self, entry: Entry, price: float, hits: int, misses: int) -> None:
        """The first timer is the dual algorithm's. Between requests it follows the price."""
        timer = self.timer(entry, price)
        if _is_current(entry, price):
            own = self._own_price(entry, price)
            if self._hit_miss:
                timer = primal.hit_miss_step(self.kind, timer, entry.gap, own, hits, misses)
            else:
                timer = primal.gradient_step(self.kind, timer, entry.gap, own)
        entry.timer, entry.timer_price = timer, price

    def _own_price(self, entry: Entry, price: float) -> float:
        if self._stiffness != 1:
            price = bounded_exp(self._stiffness * math.log(price))
        return price / self.kind.worth(entry.size, entry.origin_seconds)


class Prices:
    """What the state means for each class and publisher, worked out once a tick."""

    def __init__(self, plan: Plan) -> None:
        self.learners = {name: Learner() for name in (SHARED_LEARNER, *plan.own_learners())}
        self.shared = self.learners[SHARED_LEARNER]
        self._max_timer = plan.max_timer
        self.pricers = {
            name: Pricer(kind, plan, self.learners) for name, kind in plan.classes.items()
        }
        self.default = self.pricers[DEFAULT_CLASS]
        self.common = 0.0
        self.own: dict[str, float] = {}

    def refresh(self, state: State) -> None:
        self.common = state.price
        self.own = {name: each.price(state.price) for name, each in state.standings.items()}
        for name, learner in self.learners.items():
            learner.refresh(state.reuse.get(name) or Reuse())
        for pricer in self.pricers.values():
            pricer.factor = state.scales.factors.get(pricer.unit, 0.0)

    def pricer(self, entry: Entry) -> Pricer:
        """An object outlives a config, so its class may be gone."""
        return self.pricers.get(entry.class_name) or self.default

    def timer(self, entry: Entry) -> float:
        pricer = self.pricers.get(entry.class_name) or self.default
        price = self.own.get(entry.publisher, self.common) * pricer.factor
        timer = pricer.timer(entry, price) if price and entry.samples else math.inf
        return timer if timer < self._max_timer else self._max_timer

    def prospect(self, now: float, entry: Entry) -> float:
        """What the rest of the timer should earn above its rent, in seconds of that rent."""
        pricer = self.pricers.get(entry.class_name) or self.default
        price = self.own.get(entry.publisher, self.common) * pricer.factor
        age, timer = now - entry.began, entry.deadline - entry.began
        if age >= timer or not entry.samples:
            return 0.0
        if pricer.learns and price:
            curves = self.learners.get(entry.publisher, self.shared).curves
            requests = curves.expected_requests(entry.cohort, timer)
            requests -= curves.expected_requests(entry.cohort, max(age, 0.0))
            earned = requests * pricer.kind.worth(entry.size, entry.origin_seconds) / price
        else:
            # As for LRU, where the price that an object can bear falls as 1 / age.
            earned = timer * earliness(entry, now)
        return max(0.0, earned - (timer - age))
