"""Defines classes of objects. A class has a utility, a weight, and a value for each hit."""

import math
from dataclasses import dataclass, replace
from enum import StrEnum

from tenure.control.frecency import Frecency
from tenure.control.utilities import BetaFair, Fifo, Lru, TimedUtility, Weighting

_BETAS = {"lfu": 0.0, "proportional": 1.0, "min-delay": 2.0, "max-min": math.inf}
BUILT_IN = ("frecency", "lru", "fifo", *_BETAS, "beta-fair")
# An unmeasured or instant fetch still costs something.
_LEAST_ORIGIN_SECONDS = 0.001


class TimerKind(StrEnum):
    RESET = "reset"
    NON_RESET = "non-reset"


class HitValue(StrEnum):
    REQUEST = "request"
    BYTES = "bytes"
    ORIGIN_TIME = "origin-time"


# Looking a member up on its enum is slow in Python 3.11, and `worth` runs at every request.
_REQUEST, _BYTES = HitValue.REQUEST, HitValue.BYTES


@dataclass(frozen=True, slots=True)
class ObjectClass:
    utility_name: str
    utility: TimedUtility
    hit_value: HitValue | None = HitValue.REQUEST  # With None, the size is ignored.
    reset: bool = True
    weight: float = 1.0
    in_objects: bool = False

    @property
    def unit(self) -> str:
        """Classes with the same unit can share a price as it is; others need a scale."""
        return f"{self.utility_name}/{self.hit_value}/{'objects' if self.in_objects else 'bytes'}"

    def worth(self, size: int, origin_seconds: float) -> float:
        """Return the weight for each unit of space. An object is priced at U′(h) = α / worth."""
        value = self.hit_value
        if value is None:
            return self.weight
        worth = self.weight if self.in_objects else self.weight / (size or 1)
        if value is _REQUEST:
            return worth
        if value is _BYTES:
            return worth * (size or 1)
        return worth * max(origin_seconds, _LEAST_ORIGIN_SECONDS)

    def adjusted(
        self, weight: float, timer: TimerKind | None, hit_value: HitValue | None, in_objects: bool
    ) -> "ObjectClass":
        value = hit_value or self.hit_value
        ignores_size = value is (HitValue.REQUEST if in_objects else HitValue.BYTES)
        return replace(
            self,
            weight=weight,
            reset=self.reset if timer is None else timer is TimerKind.RESET,
            hit_value=None if ignores_size else value,
            in_objects=in_objects,
        )


def built_in_class(name: str, beta: float | None, weighting: Weighting | None) -> ObjectClass:
    if name == "frecency":
        return ObjectClass(name, Frecency())
    if name == "lru":
        return ObjectClass(name, Lru(), hit_value=None)
    if name == "fifo":
        return ObjectClass(name, Fifo(), hit_value=None, reset=False)
    beta = _BETAS[name] if beta is None else beta
    even = beta == math.inf
    weighting = weighting or (Weighting.CONSTANT if even else Weighting.RATE)
    return ObjectClass(
        f"beta-fair {beta:g} {weighting}",
        BetaFair(beta, weighting),
        hit_value=None if even else HitValue.REQUEST,
    )
