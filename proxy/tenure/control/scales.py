"""One price for utilities that have different units.

With several units in use, α is LRU's 1/T, and each unit's price is α times a factor. The factor is
steered so that the unit's objects hold the space that LRU would give them with a timer of
weight / α. A weight then buys the same space under every utility, and the utility decides only
which objects fill it. LRU's space needs no model: a request uses min(gap, timer) seconds of it.
"""

import math
from collections.abc import Mapping

from tenure.control.observations import add_counts
from tenure.control.state import Scales
from tenure.control.stepping import stepped

_TURNOVERS_BETWEEN = 0.5
_GAIN = 0.2
_NEGLIGIBLE_SHARE = 0.01


def note_claims(
    scales: Scales, claims: Mapping[str, float], turnover: float, elapsed: float
) -> None:
    add_counts(scales.claims, claims.items())
    scales.turnovers += turnover
    scales.seconds += elapsed


def is_due(scales: Scales) -> bool:
    return len(scales.factors) > 1 and scales.turnovers >= _TURNOVERS_BETWEEN and scales.seconds > 0


def calibrate(scales: Scales, sampled: Mapping[str, float], occupancy: float) -> None:
    """Correct the factors, given each unit's space in a fair sample of the stored objects."""
    total, negligible = sum(sampled.values()), _NEGLIGIBLE_SHARE * occupancy
    if not total or not negligible:
        return
    for unit, factor in scales.factors.items():
        held = occupancy * sampled.get(unit, 0.0) / total
        claimed = scales.claims.get(unit, 0.0) / scales.seconds
        error = math.log(held + negligible) - math.log(claimed + negligible)
        scales.factors[unit] = stepped(factor, _GAIN * max(-2.0, min(2.0, error)))
    restart(scales)


def restart(scales: Scales) -> None:
    scales.claims, scales.seconds, scales.turnovers = {}, 0.0, 0.0
