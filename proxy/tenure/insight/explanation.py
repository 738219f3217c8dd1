"""The answer of `tenure explain`, and the functions that put it into words."""

import msgspec

from tenure.config.units import format_size
from tenure.control.classes import ObjectClass
from tenure.control.frecency import Frecency
from tenure.control.timers import hit_probability

_UNITS = (("years", 365 * 86_400), ("days", 86_400), ("h", 3600), ("min", 60))


class Explanation(msgspec.Struct, rename={"class_name": "class"}):
    """Times are in seconds. What is not known is null."""

    url: str
    publisher: str | None = None
    class_name: str | None = None
    stored: bool = False
    reason: str | None = None
    reason_age: float | None = None
    variants: int = 0
    size: int | None = None
    rate: float | None = None
    alpha: float | None = None
    publisher_alpha: float | None = None
    timer: float | None = None
    timer_left: float | None = None
    freshness_left: float | None = None
    account: dict[str, str] = {}


def span(seconds: float) -> str:
    for unit, length in _UNITS:
        if seconds >= 2 * length:
            return f"{seconds / length:.3g} {unit}"
    return f"{seconds:.3g} s" if seconds >= 0.01 else "0 s"


def describe_rate(rate: float, requests: float) -> str:
    if requests <= 1:
        return "unknown: it has been requested only once"
    return f"about {rate:.3g} a second, or one request every {span(1 / rate)}"


def describe_price(alpha: float, own: float, cause: str) -> str:
    common = f"α is {alpha:.3g}" if alpha else "α is 0, because the cache has room"
    return common if own == alpha else f"{common}; this publisher pays {own:.3g}, for its {cause}"


def describe_worth(kind: ObjectClass, size: int, worth: float) -> str:
    basis = {
        None: "whatever its size",
        "request": f"for each hit, over {format_size(size)}",
        "bytes": f"for each of {format_size(size)} served",
        "origin-time": "times the origin's time, over its space",
    }[kind.hit_value]
    return f"{worth:.3g}: weight {kind.weight:g} {basis}"


def describe_timer(kind: ObjectClass, timer: float, rate: float, price: float, scale: float) -> str:
    """`price` is the publisher's α over the object's worth, and `scale` its utility's factor."""
    if not price or not scale:
        return f"{span(timer)}, which is control.max_timer: space is free for now"
    scaled = "α / worth" if scale == 1 else f"α / worth × {scale:.3g}, the utility's scale"
    if isinstance(kind.utility, Frecency):
        return (
            f"{span(timer)}: after so long idle, objects like it bring fewer requests a second "
            f"than {price * scale:.3g} ({scaled})"
        )
    chance = hit_probability(timer, rate, kind.reset)
    return (
        f"{span(timer)}: at its rate that gives a hit probability of {chance:.0%}, where the "
        f"marginal utility has fallen to {scaled}"
    )
