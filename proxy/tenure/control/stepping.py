"""The step rule for a price.

The logarithm of the price moves by the relative occupancy error times the share of the objects
that turned over. Neither has a unit, so one gain serves every utility, request rate and tick
length. Above the target the turnover is arrivals; below it, departures, because a lower price
does nothing for a cache that is losing nothing.
"""

import math

from tenure.control.observations import Tally

_GAIN = 0.8
_BOOST = 3.0
_MOST_SPEED_UP = 20.0
_PRESSURE_GAIN = 1.0
_LOWEST, _HIGHEST = 1e-30, 1e30
_DRAIN_RATIO = 3


def noise_band(objects: int) -> float:
    """Return the relative occupancy error that chance alone gives: three standard deviations."""
    band = 3 / math.sqrt(objects + 1)
    return 0.3 if band > 0.3 else band if band > 0.02 else 0.02


def log_step(error: float, flow: Tally, space: float, objects: int) -> float:
    error = min(error, 1.0)
    beyond_noise = max(0.0, abs(error) - noise_band(objects))
    turnover = (flow.arrivals if error > 0 else flow.departures) / max(objects, 1)
    if flow.arrivals:
        # Where misses are larger than the objects that stay, space turns over faster than objects.
        larger = flow.arrived_space / flow.arrivals * objects / max(space, 1)
        turnover *= min(max(1.0, larger), _MOST_SPEED_UP)
    # However long the tick, one step corrects less than the whole error.
    push = abs(error) + _BOOST * beyond_noise
    size = min(_GAIN * push * turnover, 0.7 * abs(error))
    pressure = min(1.0, flow.pressure / max(space, 1) / max(turnover, 1))
    return math.copysign(size, error) + _PRESSURE_GAIN * pressure


def stepped(price: float, step: float) -> float:
    price *= math.exp(step)
    return _HIGHEST if price > _HIGHEST else price if price > _LOWEST else _LOWEST


def drain_after(drain: float, departures: int, arrivals: int) -> float:
    """Update a running sum that stays near zero unless objects leave far faster than they come."""
    return max(0.0, drain + departures - _DRAIN_RATIO * arrivals)


def has_room(error: float, drain: float, flow: Tally, objects: int) -> bool:
    """Whether the cache is losing objects that it has room for, beyond what steps can mend."""
    if error < -0.5 and flow.departures:
        return True
    return error < -noise_band(objects) and drain > max(16, objects / 100)


def distance(price: float, other: float) -> float:
    if price and other:
        return abs(math.log(price / other))
    return 0.0 if price == other else math.inf
