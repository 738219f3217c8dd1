"""Theorem 1: how much room above its target a timer cache needs.

With equal sizes, P(occupancy ≥ B(1 + ε)) ≤ exp(−ε²B/3). The paper states it for any ε, but the
Chernoff bound behind it fails for large ε, and it knows no sizes. Bernstein's inequality covers
both: its exponent is ε²B / (2·mean + 2·largest·ε/3). We take the weaker of the two, which is the
paper's own for equal sizes and ε ≤ 1.5.
"""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class StoredSizes:
    """Sizes are in the capacity's unit, so both are 1 if the capacity is a count of objects."""

    mean: float = 1.0
    """The size of the object that a random unit of occupancy belongs to."""
    largest: float = 1.0

    def denominators(self) -> tuple[tuple[float, float], ...]:
        """Return each exponent's denominator, as a constant and a multiple of ε."""
        return (3 * self.mean, 0.0), (2 * self.mean, 2 * self.largest / 3)


def overflow_bound(target: float, headroom: float, sizes: StoredSizes) -> float:
    """Bound the share of the time in which timers ask for more than target × (1 + headroom)."""
    denominator = max(constant + slope * headroom for constant, slope in sizes.denominators())
    return math.exp(-(headroom**2) * target / denominator)


def headroom_above(target: float, probability: float, sizes: StoredSizes) -> float:
    """Return the least headroom for that overflow probability, if the capacity may grow."""
    log_rarity = -math.log(probability)
    return max(
        _positive_root(target, log_rarity * slope, log_rarity * constant)
        for constant, slope in sizes.denominators()
    )


def headroom_within(capacity: float, probability: float, sizes: StoredSizes) -> float | None:
    """Return the least headroom if the capacity is fixed, or None if no target is small enough."""
    log_rarity = -math.log(probability)
    if any(capacity <= log_rarity * slope for _, slope in sizes.denominators()):
        return None
    return max(
        _positive_root(
            capacity - log_rarity * slope, log_rarity * (constant + slope), log_rarity * constant
        )
        for constant, slope in sizes.denominators()
    )


def _positive_root(square: float, linear: float, constant: float) -> float:
    """Solve square·x² = linear·x + constant."""
    return (linear + math.sqrt(linear**2 + 4 * square * constant)) / (2 * square)
