"""What the cache holds, and how the controller shares it out."""

import difflib
import pkgutil
from collections.abc import Mapping
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from tenure.config.section import Section
from tenure.config.units import Capacity, Duration, Ratio, Size
from tenure.control.classes import BUILT_IN, HitValue, ObjectClass, TimerKind, built_in_class
from tenure.control.plan import (
    DEFAULT_CLASS,
    Algorithm,
    CostShape,
    Estimator,
    Guarantee,
    Plan,
    StorageCost,
    TimerUpdate,
)
from tenure.control.utilities import UserUtility, Utility, Weighting

_LARGEST_OBJECT = 2**30
_LARGEST_OBJECT_BY_COUNT = 64 * 2**20
_CENTURY = 36_500 * 86_400.0
_BETA_FAMILY = ("lfu", "proportional", "min-delay", "max-min", "beta-fair")


def _load_utility(path: str) -> Utility:
    try:
        found = pkgutil.resolve_name(path)
        utility = found() if isinstance(found, type) and issubclass(found, Utility) else found
    except Exception as error:  # Importing runs the user's code, which may raise anything.
        raise ValueError(f"cannot load the utility {path!r}: {error}") from None
    if not isinstance(utility, Utility):
        raise ValueError(f"{path!r} is not a subclass or an instance of tenure.Utility")
    slopes = [utility.marginal(hit / 10, 1.0) for hit in range(1, 10)]
    if slopes != sorted(slopes, reverse=True) or not slopes[0] > 0:
        raise ValueError(f"{path!r} is not concave: marginal() must be positive and never rise")
    return utility


def _check_utility(name: str) -> str:
    if ":" in name:
        _load_utility(name)
    elif name not in BUILT_IN:
        close = difflib.get_close_matches(name.lower(), BUILT_IN, n=1)
        hint = f"did you mean {close[0]}? The" if close else "the"
        raise ValueError(
            f"{name!r} is not a utility; {hint} choices are {', '.join(BUILT_IN)}, "
            "or your own as module:Name"
        )
    return name


def _check_beta(utility: str | None, beta: float | None) -> None:
    if utility == "beta-fair" and beta is None:
        raise ValueError("the utility beta-fair needs beta; add one, as in beta: 2")
    if utility != "beta-fair" and beta is not None:
        raise ValueError("beta only applies to the utility beta-fair; remove it or use that")


UtilityName = Annotated[str, AfterValidator(_check_utility)]
Beta = Annotated[float, Field(ge=0)]
Positive = Annotated[float, Field(gt=0, le=1e12, allow_inf_nan=False)]


class CacheSettings(Section):
    capacity: Capacity = Capacity(256 * 2**20)
    """The hard limit: bytes, or a count such as `1000objects`."""
    headroom: Annotated[Ratio, Field(le=100)] = 0.02
    """The controller aims at `capacity / (1 + headroom)`."""
    utility: UtilityName = "frecency"
    """The utility of every class that names none."""
    beta: Beta | None = None
    """β for the utility `beta-fair`, from 0 to `inf`."""
    max_object_size: Size | None = None
    """Nothing larger is stored. By default a quarter of the capacity, at most 1GiB; 64MiB when
    the capacity is a count."""
    hot_tier: Size = 64 * 2**20
    """Memory in each worker for copies of the busiest objects; 0 turns it off."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_beta(self.utility, self.beta)
        return self

    @property
    def object_size_limit(self) -> int:
        chosen, capacity = self.max_object_size, self.capacity
        if capacity.in_objects:
            return _LARGEST_OBJECT_BY_COUNT if chosen is None else chosen
        if chosen is None:
            return max(1, min(capacity.amount // 4, _LARGEST_OBJECT))
        return min(chosen, capacity.amount)


class StorageCostSettings(Section):
    shape: CostShape = CostShape.QUADRATIC
    """How the cost of storage above the target grows."""
    price: Positive = 1000.0
    """The cost of the last unit of space below the hard limit, in the units of α."""


class ControlSettings(Section):
    algorithm: Algorithm = Algorithm.DUAL
    """Which of the paper's online algorithms sets the timers."""
    timer_update: TimerUpdate = TimerUpdate.GRADIENT
    """How `primal` and `primal-dual` move an object's timer."""
    storage_cost: StorageCostSettings = StorageCostSettings()
    """What `primal` pays to grow into the headroom."""
    estimator: Estimator = Estimator.RUNNING_MEAN
    """How request rates are estimated; `one-sample` is the paper's."""
    additive_step: Positive | None = None
    """γ for the paper's rule, α += γ × (occupancy − target) at each request. By default α
    follows a rule that needs no tuning."""
    max_timer: Annotated[Duration, Field(gt=0, le=_CENTURY)] = _CENTURY
    """The longest timer. By default only the price limits how long an object is kept."""
    history: Annotated[int, Field(ge=2)] | None = None
    """The most request histories kept for objects that are not stored. By default 200,000, or
    twice the stored objects if that is more."""


class ClassSettings(Section):
    utility: UtilityName | None = None
    """A built-in utility, or your own as `module:Name`. By default `cache.utility`."""
    beta: Beta | None = None
    """β for the utility `beta-fair`, from 0 to `inf`."""
    weight: Annotated[float, Field(ge=1e-9, le=1e9)] = 1.0
    """Multiplies the utility, which is the same as dividing the price."""
    timer: TimerKind | None = None
    """Whether a hit restarts the timer. By default it does, except under `fifo`."""
    hit_value: HitValue | None = None
    """What a hit is worth. By default one request; `lru`, `fifo` and `max-min` ignore size."""
    weighting: Weighting | None = None
    """How the request rate enters a β-fair utility. By default `rate`, and `constant` for
    `max-min`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_beta(self.utility, self.beta)
        if self.weighting is not None and self.utility not in _BETA_FAMILY:
            raise ValueError(f"weighting needs one of the utilities {', '.join(_BETA_FAMILY)}")
        return self

    def build(self, cache: CacheSettings) -> ObjectClass:
        name, beta = (self.utility, self.beta) if self.utility else (cache.utility, cache.beta)
        if ":" in name:
            usual = ObjectClass(name, UserUtility(_load_utility(name)))
        else:
            usual = built_in_class(name, beta, self.weighting)
        return usual.adjusted(self.weight, self.timer, self.hit_value, cache.capacity.in_objects)


class Guarantees(Section):
    min_share: Annotated[Ratio, Field(le=1)] | None = None
    """The share of the cache that this publisher gets whenever it can use it."""
    max_share: Annotated[Ratio, Field(gt=0, le=1)] | None = None
    """The share of the cache that this publisher is held to, even when there is room."""
    target_hit_ratio: Annotated[Ratio, Field(gt=0, lt=1)] | None = None
    """The controller gives this publisher the least space that meets this hit ratio."""
    budget: Positive | None = None
    """What this publisher pays an hour. Space is divided in proportion to budgets."""

    @model_validator(mode="after")
    def _check_guarantees(self) -> Self:
        if (self.min_share or 0) > (self.max_share or 1):
            raise ValueError("min_share is above max_share; lower the one or raise the other")
        if self.budget and self.target_hit_ratio:
            raise ValueError("budget and target_hit_ratio would each decide the share; keep one")
        return self

    def guarantee(self) -> Guarantee:
        return Guarantee(self.min_share or 0.0, self.max_share, self.target_hit_ratio, self.budget)


def build_plan(
    cache: CacheSettings,
    control: ControlSettings,
    classes: Mapping[str, ClassSettings],
    publishers: Mapping[str, Guarantees],
) -> Plan:
    """Everything that the controller needs from the config."""
    every_class = {DEFAULT_CLASS: ClassSettings(), **classes}
    guarantees = {name: publisher.guarantee() for name, publisher in publishers.items()}
    return Plan(
        capacity=cache.capacity.amount,
        in_objects=cache.capacity.in_objects,
        headroom=cache.headroom,
        classes={name: settings.build(cache) for name, settings in every_class.items()},
        guarantees={name: each for name, each in guarantees.items() if each != Guarantee()},
        algorithm=control.algorithm,
        timer_update=control.timer_update,
        storage_cost=StorageCost(control.storage_cost.shape, control.storage_cost.price),
        estimator=control.estimator,
        additive_step=control.additive_step,
        max_timer=control.max_timer,
        history=control.history,
    )
