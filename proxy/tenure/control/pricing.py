"""Computes one object's timer from the shared state."""

import math
from collections.abc import Mapping

from tenure.control import primal
from tenure.control.classes import ObjectClass
from tenure.control.frecency import Frecency, Learner
from tenure.control.plan import (
    DEFAULT_CLASS,
    SHARED_LEARNER,
    Algorithm,
    Estimator,
    Plan,
    TimerUpdate,
)
from tenure.control.state import ControllerState, Reuse
from tenure.control.tracked import TrackedObject
from tenure.control.utilities import BetaFair, bounded_exp
from tenure.control.victims import timer_shortfall

_RESTART_RATIO = 1.3
_SETTLED_REQUESTS = 16


def _is_current(tracked: TrackedObject, price: float) -> bool:
    """Whether the stepped timer is usable.

    Steps are too slow for a new object, or after a large move of the price.
    """
    settled = tracked.timer > 0 and tracked.samples > _SETTLED_REQUESTS
    return settled and 1 / _RESTART_RATIO < tracked.timer_price / price < _RESTART_RATIO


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

    def timer(self, tracked: TrackedObject, price: float) -> float:
        kind = self.kind
        if self.learns:
            worth = kind.worth(tracked.size, tracked.origin_seconds)
            learner = self._learners.get(tracked.publisher, self._shared)
            return learner.curves.timer(tracked.cohort, price / worth)
        if self.steps_timers and _is_current(tracked, price):
            return tracked.timer * tracked.timer_price / price
        # The paper uses its one sample as if it were exact.
        samples = math.inf if self._one_sample else tracked.samples
        return kind.utility.timer(self._own_price(tracked, price), tracked.gap, samples, self.reset)

    def step_timer(self, tracked: TrackedObject, price: float, hits: int, misses: int) -> None:
        """Step a primal timer.

        It starts as the dual algorithm's, and follows the price between requests.
        """
        timer = self.timer(tracked, price)
        if _is_current(tracked, price):
            own = self._own_price(tracked, price)
            if self._hit_miss:
                timer = primal.hit_miss_step(self.kind, timer, tracked.gap, own, hits, misses)
            else:
                timer = primal.gradient_step(self.kind, timer, tracked.gap, own)
        tracked.timer, tracked.timer_price = timer, price

    def _own_price(self, tracked: TrackedObject, price: float) -> float:
        if self._stiffness != 1:
            price = bounded_exp(self._stiffness * math.log(price))
        return price / self.kind.worth(tracked.size, tracked.origin_seconds)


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

    def refresh(self, state: ControllerState) -> None:
        self.common = state.price
        self.own = {name: each.price(state.price) for name, each in state.publisher_states.items()}
        for name, learner in self.learners.items():
            learner.refresh(state.reuse.get(name) or Reuse())
        for pricer in self.pricers.values():
            pricer.factor = state.scales.factors.get(pricer.unit, 0.0)

    def pricer(self, tracked: TrackedObject) -> Pricer:
        """Return the pricer of the object's class, or the default one if that class is gone."""
        return self.pricers.get(tracked.class_name) or self.default

    def timer(self, tracked: TrackedObject) -> float:
        pricer = self.pricers.get(tracked.class_name) or self.default
        price = self.own.get(tracked.publisher, self.common) * pricer.factor
        timer = pricer.timer(tracked, price) if price and tracked.samples else math.inf
        return timer if timer < self._max_timer else self._max_timer

    def remaining_value(self, now: float, tracked: TrackedObject) -> float:
        """Return the value of the rest of the timer less its cost, in seconds of that cost."""
        pricer = self.pricers.get(tracked.class_name) or self.default
        price = self.own.get(tracked.publisher, self.common) * pricer.factor
        age, timer = now - tracked.began, tracked.deadline - tracked.began
        if age >= timer or not tracked.samples:
            return 0.0
        if pricer.learns and price:
            curves = self.learners.get(tracked.publisher, self.shared).curves
            requests = curves.expected_requests(tracked.cohort, timer)
            requests -= curves.expected_requests(tracked.cohort, max(age, 0.0))
            earned = requests * pricer.kind.worth(tracked.size, tracked.origin_seconds) / price
        else:
            # This assumes LRU, where the price that an object can bear falls as 1 / age.
            earned = timer * timer_shortfall(tracked, now)
        return max(0.0, earned - (timer - age))
