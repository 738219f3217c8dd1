"""Converts between a timer and the hit probability that it gives under Poisson requests."""

import math

# A certain hit would need an endless timer, which would keep an abandoned object for ever.
NEARLY_CERTAIN = 0.9995
# From a few gaps, the exact quantile for a likely hit is thousands of gaps long.
_LARGEST_CORRECTION = 1.5


def hit_probability(timer: float, rate: float, reset: bool) -> float:
    load = rate * timer
    return -math.expm1(-load) if reset else load / (1 + load)


def timer_for(hit: float, gap: float, reset: bool, samples: float = math.inf) -> float:
    """Return the timer that gives `hit`, if `gap` is the mean of `samples` gaps between requests.

    Putting an estimated gap into the paper's reset formula falls short of `hit` on average. This
    is the quantile of the next gap given the estimate, and tends to that formula.
    """
    if hit > NEARLY_CERTAIN:
        hit = NEARLY_CERTAIN
    if not reset:
        return gap * hit / (1 - hit)
    load = -math.log1p(-hit)
    if samples == math.inf:
        return gap * load
    return gap * min(samples * math.expm1(load / samples), _LARGEST_CORRECTION * load)
