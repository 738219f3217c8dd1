"""The timers of the primal and primal-dual algorithms, which move by steps of their own.

Steps are taken on the timer's logarithm and divided by the price, which is the paper's rule with
k = gain × timer / α, so that no step size depends on the workload.
"""

import math

from tenure.control.classes import ObjectClass
from tenure.control.timers import NEARLY_CERTAIN, hit_probability, timer_for

_GRADIENT_GAIN = 0.5
_HIT_MISS_GAIN = 0.1
_LEAST_SENSITIVITY = 0.25
_LEAST_HIT = 1e-9


def gradient_step(kind: ObjectClass, timer: float, gap: float, price: float) -> float:
    """t ← t + k (U′(h) − α)."""
    marginal = kind.utility.marginal(_hit(kind, timer, gap), 1 / gap)
    slope = (marginal - price) / max(marginal, price)
    return _bounded(kind, timer * math.exp(_GRADIENT_GAIN * slope / kind.utility.stiffness), gap)


def hit_miss_step(
    kind: ObjectClass, timer: float, gap: float, price: float, hits: int, misses: int
) -> float:
    """A miss adds δm = h U′(h) and a hit takes away δh = α − δm.

    For max-min, δm is 1 whatever h is, so the step needs no estimate of the rate.
    """
    hit = _hit(kind, timer, gap)
    on_miss = min(hit * kind.utility.marginal(hit, 1 / gap) / price, 2.0)
    step = _HIT_MISS_GAIN * (misses * on_miss - hits * (1 - on_miss)) / kind.utility.stiffness
    # A timer must move further to change a hit probability that is near 1.
    step /= max(1 - hit, _LEAST_SENSITIVITY)
    return _bounded(kind, timer * math.exp(max(-1.0, min(1.0, step))), gap)


def _hit(kind: ObjectClass, timer: float, gap: float) -> float:
    return min(max(hit_probability(timer, 1 / gap, kind.reset), _LEAST_HIT), NEARLY_CERTAIN)


def _bounded(kind: ObjectClass, timer: float, gap: float) -> float:
    """Bound the timer to where it still changes the hit probability, or it would wind up."""
    return min(max(timer, gap * _LEAST_HIT), timer_for(1.0, gap, kind.reset))
