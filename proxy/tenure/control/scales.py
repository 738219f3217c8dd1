"""Lets utilities that have different units share one price.

With several units in use, α is LRU's 1/T, and each unit's price is α times a factor. The factor is
steered so that the unit's objects hold the space that LRU would give them with a timer of
weight / α. A weight then buys the same space under every utility, and the utility decides only
which objects fill it. LRU's space needs no model: a request uses min(gap, timer) seconds of it.
"""

import math
from collections.abc import Mapping

from tenure.control.observations import add_counts
from tenure.control.state import ControllerState, Scales
from tenure.control.stepping import stepped

_TURNOVERS_BETWEEN = 0.5
_GAIN = 0.2
_COMMON_GAIN = 0.5
_NEGLIGIBLE_SHARE = 0.01


def note_lru_usage(
    scales: Scales, lru_usage: Mapping[str, float], turnover: float, elapsed: float
) -> None:
    add_counts(scales.lru_usage, lru_usage.items())
    scales.turnovers += turnover
    scales.seconds += elapsed


def is_due(scales: Scales) -> bool:
    return len(scales.factors) > 1 and scales.turnovers >= _TURNOVERS_BETWEEN and scales.seconds > 0


def calibrate(state: ControllerState, sampled: Mapping[str, float]) -> None:
    """Correct the factors, given each unit's space in a fair sample of the stored objects."""
    scales = state.scales
    held, lru_total = sum(sampled.values()), sum(scales.lru_usage.values())
    if held and lru_total and state.space and state.price:
        for unit, factor in scales.factors.items():
            has = sampled.get(unit, 0.0) / held + _NEGLIGIBLE_SHARE
            owed = scales.lru_usage.get(unit, 0.0) / lru_total + _NEGLIGIBLE_SHARE
            scales.factors[unit] = stepped(factor, _GAIN * _clipped_log(has / owed))
        _rescale(state, _COMMON_GAIN * _clipped_log(lru_total / scales.seconds / state.space))
    restart(scales)


def _rescale(state: ControllerState, step: float) -> None:
    """Move α toward LRU's 1/T and every factor the other way, which changes no timer.

    If α's own steps had to make this correction, the two would oscillate against each other.
    """
    state.scales.factors = {unit: stepped(x, -step) for unit, x in state.scales.factors.items()}
    state.price = stepped(state.price, step)
    state.applied_price *= math.exp(step)
    for publisher_state in state.publisher_states.values():
        publisher_state.own_price *= math.exp(step)
        publisher_state.applied_price *= math.exp(step)


def _clipped_log(ratio: float) -> float:
    return max(-2.0, min(2.0, math.log(ratio)))


def restart(scales: Scales) -> None:
    scales.lru_usage, scales.seconds, scales.turnovers = {}, 0.0, 0.0
