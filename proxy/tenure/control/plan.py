"""The controller's settings. The config builds a plan, which is then immutable."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum

from tenure.control.classes import ObjectClass

DEFAULT_CLASS = "default"
SHARED_LEARNER = ""
_MOST_LEARNERS = 16
_COST_STEEPNESS = 5.0


class Algorithm(StrEnum):
    DUAL = "dual"
    PRIMAL = "primal"
    PRIMAL_DUAL = "primal-dual"


class TimerUpdate(StrEnum):
    GRADIENT = "gradient"
    HIT_MISS = "hit-miss"


class Estimator(StrEnum):
    RUNNING_MEAN = "running-mean"
    ONE_SAMPLE = "one-sample"


class CostShape(StrEnum):
    LINEAR = "linear"
    QUADRATIC = "quadratic"
    EXPONENTIAL = "exponential"


@dataclass(frozen=True, slots=True)
class StorageCost:
    """The paper's C. `used` is the share of the headroom in use; space up to the target is free."""

    shape: CostShape
    price: float

    def marginal(self, used: float) -> float:
        if used <= 0:
            return 0.0
        if self.shape is CostShape.LINEAR:
            return self.price
        if self.shape is CostShape.QUADRATIC:
            return self.price * used
        return self.price * math.exp(_COST_STEEPNESS * (used - 1))

    def supply(self, alpha: float) -> float:
        """Return the share of the headroom whose marginal cost is below α."""
        if alpha >= self.price:
            return 1.0
        if self.shape is CostShape.LINEAR or alpha <= 0:
            return 0.0
        if self.shape is CostShape.QUADRATIC:
            return alpha / self.price
        return max(0.0, 1 + math.log(alpha / self.price) / _COST_STEEPNESS)


@dataclass(frozen=True, slots=True)
class Guarantee:
    min_share: float = 0.0
    max_share: float | None = None
    target_hit_ratio: float | None = None
    budget: float | None = None


@dataclass(frozen=True, slots=True)
class Plan:
    """Space is in bytes, or in objects when `in_objects`."""

    capacity: int
    in_objects: bool
    headroom: float
    classes: Mapping[str, ObjectClass]
    guarantees: Mapping[str, Guarantee]
    algorithm: Algorithm
    timer_update: TimerUpdate
    storage_cost: StorageCost
    estimator: Estimator
    additive_step: float | None
    max_timer: float
    history: int | None

    @property
    def target(self) -> float:
        """The occupancy that the controller aims at, which is the paper's B."""
        return self.capacity / (1 + self.headroom)

    def target_at(self, alpha: float) -> float:
        """Return the occupancy for this price: B, plus what is worth buying under `primal`."""
        target = self.target
        if self.algorithm is not Algorithm.PRIMAL:
            return target
        return target + (self.capacity - target) * self.storage_cost.supply(alpha)

    def own_learners(self) -> list[str]:
        """Return the publishers that get their own frecency curves, safe from their neighbours."""
        money = sum(each.budget or 0 for each in self.guarantees.values())
        stakes = {
            name: max(each.min_share, (each.budget or 0) / (money or 1), each.target_hit_ratio or 0)
            for name, each in self.guarantees.items()
        }
        ranked = sorted((-stake, name) for name, stake in stakes.items() if stake)
        return [name for _, name in ranked[:_MOST_LEARNERS]]

    def space(self, size: int) -> int:
        return 1 if self.in_objects else size
