"""The paper's utilities of an object's hit probability."""

import math
from abc import ABC, abstractmethod
from enum import StrEnum

from tenure.control.timers import NEARLY_CERTAIN, timer_for

_EULER = 0.5772156649015329
# Above this β, hit probabilities are as even as max-min's, and α = h^−β overflows a float.
_EVEN_BETA = 40.0
_SMALLEST_HIT = 1e-12


class Weighting(StrEnum):
    CONSTANT = "constant"
    RATE = "rate"
    HIT_RATE = "hit-rate"


class Utility(ABC):
    """How much good it does to give an object a hit probability. It must be concave in `hit`.

    `rate` is the object's requests a second. Write `value` and `marginal`. Write
    `hit_probability` too if it has a closed form, because it runs at every request.
    """

    @abstractmethod
    def value(self, hit: float, rate: float) -> float:
        """U(h), for 0 < h < 1."""

    @abstractmethod
    def marginal(self, hit: float, rate: float) -> float:
        """U′(h), for 0 < h < 1."""

    def hit_probability(self, price: float, rate: float) -> float:
        """The h at which U′(h) equals the price, clipped to [0, 1]."""
        if self.marginal(1 - _SMALLEST_HIT, rate) >= price:
            return 1.0
        if self.marginal(_SMALLEST_HIT, rate) <= price:
            return 0.0
        low, high = math.log(_SMALLEST_HIT), 0.0
        for _ in range(24):
            middle = (low + high) / 2
            if self.marginal(math.exp(middle), rate) > price:
                low = middle
            else:
                high = middle
        return math.exp((low + high) / 2)


class TimedUtility(Utility):
    """A utility that also turns a price into a timer."""

    stiffness = 1.0
    """α is the controller's price to this power, so that one step size suits every utility."""

    def timer(self, price: float, gap: float, samples: float, reset: bool) -> float:
        rate = 1 / gap
        hit = self.hit_probability(price, rate)
        timer = timer_for(hit, gap, reset, samples)
        if hit < NEARLY_CERTAIN:
            return timer
        # A clipped object's timer still grows as the price falls, or the cache could not fill.
        return timer * max(1.0, self.marginal(NEARLY_CERTAIN, rate) / price)


class UserUtility(TimedUtility):
    def __init__(self, utility: Utility) -> None:
        self._utility = utility

    def value(self, hit: float, rate: float) -> float:
        return self._utility.value(hit, rate)

    def marginal(self, hit: float, rate: float) -> float:
        return self._utility.marginal(hit, rate)

    def hit_probability(self, price: float, rate: float) -> float:
        return min(1.0, max(0.0, self._utility.hit_probability(price, rate)))


class Lru(TimedUtility):
    """U = λ li(1 − h)."""

    def value(self, hit: float, rate: float) -> float:
        return rate * _logarithmic_integral(-math.log1p(-hit)) if hit < 1 else 0.0

    def marginal(self, hit: float, rate: float) -> float:
        return -rate / math.log1p(-hit) if hit < 1 else 0.0

    def hit_probability(self, price: float, rate: float) -> float:
        return -math.expm1(-rate / price)

    def timer(self, price: float, gap: float, samples: float, reset: bool) -> float:
        if reset:
            return 1 / price
        return max(1 / price, timer_for(self.hit_probability(price, 1 / gap), gap, reset))


class Fifo(TimedUtility):
    """U = λ (log h − h)."""

    def value(self, hit: float, rate: float) -> float:
        return rate * (math.log(hit) - hit)

    def marginal(self, hit: float, rate: float) -> float:
        return rate / hit - rate

    def hit_probability(self, price: float, rate: float) -> float:
        return rate / (rate + price)

    def timer(self, price: float, gap: float, samples: float, reset: bool) -> float:
        return super().timer(price, gap, samples, reset) if reset else 1 / price


class BetaFair(TimedUtility):
    """U = w h^(1−β) / (1 − β), where w is a power of the request rate.

    A utility of the hit rate λh is the case w = λ^(1−β). Max-min is the limit of large β; as in
    the paper, it runs as log h with no weight, which gives every object the same h.
    """

    def __init__(self, beta: float, weighting: Weighting) -> None:
        if beta > _EVEN_BETA:
            self.beta, self._power = 1.0, -1.0 if weighting is Weighting.HIT_RATE else 0.0
        else:
            powers = {Weighting.CONSTANT: 0.0, Weighting.RATE: 1.0, Weighting.HIT_RATE: 1 - beta}
            self.beta, self._power = beta, powers[weighting]
        self.stiffness = max(1.0, self.beta)

    def value(self, hit: float, rate: float) -> float:
        if self.beta == 1:
            return math.pow(rate, self._power) * math.log(hit)
        return self.marginal(hit, rate) * hit / (1 - self.beta) if hit or self.beta > 1 else 0.0

    def marginal(self, hit: float, rate: float) -> float:
        return bounded_exp(self._power * math.log(rate) - self.beta * math.log(hit or 1e-300))

    def hit_probability(self, price: float, rate: float) -> float:
        surplus = self._power * math.log(rate) - math.log(price)
        if surplus >= 0:
            return 1.0
        return math.exp(surplus / self.beta) if self.beta else 0.0

    def timer(self, price: float, gap: float, samples: float, reset: bool) -> float:
        surplus = -self._power * math.log(gap) - math.log(price)
        if not self.beta:
            return self._all_or_nothing(surplus, gap, samples, reset)
        if surplus < 0:
            return timer_for(math.exp(surplus / self.beta), gap, reset, samples)
        return timer_for(1.0, gap, reset, samples) * bounded_exp(surplus / self.stiffness)

    def _all_or_nothing(self, surplus: float, gap: float, samples: float, reset: bool) -> float:
        """Keep the object until idleness alone would bring its estimated rate below the price."""
        if not self._power:
            # Every object of one size ties, and the tie goes to the most recent.
            return bounded_exp(surplus)
        timer = gap * min(samples, 32.0) * (bounded_exp(surplus) - 1) if surplus > 0 else 0.0
        return timer if reset else timer / (1 - NEARLY_CERTAIN) ** 0.5


def bounded_exp(power: float) -> float:
    return math.exp(-600.0 if power < -600 else 600.0 if power > 600 else power)


def _logarithmic_integral(load: float) -> float:
    """li(e^−load), which is −E₁(load): a series near zero, a continued fraction beyond."""
    if load <= 2:
        total, term = _EULER + math.log(load), 1.0
        for index in range(1, 26):
            term *= -load / index
            total += term / index
        return total
    tail = 0.0
    for index in range(40, 0, -1):
        tail = index / (1 + index / (load + tail))
    return -math.exp(-load) / (load + tail)
