"""What a replay measured."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field

from tenure.control.state import PublisherState

_MOST_SAMPLES = 1000
_MOST_SAMPLED_PUBLISHERS = 50


@dataclass(slots=True)
class Counts:
    requests: int = 0
    hits: int = 0
    bytes: int = 0
    hit_bytes: int = 0
    occupancy_mean: float = 0.0
    """The mean occupancy, in the capacity's unit."""

    @property
    def hit_ratio(self) -> float:
        return self.hits / self.requests if self.requests else 0.0

    @property
    def miss_ratio(self) -> float:
        return 1 - self.hit_ratio if self.requests else 0.0

    @property
    def byte_miss_ratio(self) -> float:
        return 1 - self.hit_bytes / self.bytes if self.bytes else 0.0

    @classmethod
    def total(cls, parts: Iterable["Counts"]) -> "Counts":
        total = cls()
        for part in parts:
            total.requests += part.requests
            total.hits += part.hits
            total.bytes += part.bytes
            total.hit_bytes += part.hit_bytes
            total.occupancy_mean += part.occupancy_mean
        return total


@dataclass(frozen=True, slots=True)
class Sample:
    time: float
    requests: int
    """How many requests came before this sample, the warm-up included."""
    alpha: float
    occupancy: float
    publishers: dict[str, int]
    """The occupancy of the largest publishers."""


class Series:
    """Evenly spaced ticks. When there are too many, every other one is dropped."""

    def __init__(self) -> None:
        self.samples: list[Sample] = []
        self._stride = 1
        self._ticks = 0

    def is_due(self) -> bool:
        """Call this once for each tick."""
        self._ticks += 1
        return (self._ticks - 1) % self._stride == 0

    def add(self, time: float, requests: int, alpha: float, spaces: dict[str, int]) -> None:
        largest = sorted(spaces.items(), key=lambda pair: -pair[1])[:_MOST_SAMPLED_PUBLISHERS]
        self.samples.append(Sample(time, requests, alpha, sum(spaces.values()), dict(largest)))
        if len(self.samples) == _MOST_SAMPLES:
            self.samples, self._stride = self.samples[::2], 2 * self._stride


@dataclass(slots=True)
class ReplayResult:
    """All but `series` count only what follows the warm-up. Means are over time."""

    total: Counts
    publishers: dict[str, Counts]
    alpha_mean: float
    target: float
    evictions: int
    """Objects that the hard limit removed or kept out."""
    expiries: int
    too_large: int
    history_records: int
    """The number of request histories at the end of the replay."""
    series: list[Sample]
    publisher_states: dict[str, PublisherState]
    per_object: dict[Hashable, list[int]] = field(default_factory=dict)
    """[requests, hits] by key, if asked for."""
