"""One run of `tenure simulate`: the replay, true LRU and FIFO beside it, and other capacities."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass
from itertools import chain, islice
from typing import Any

from tenure.config.settings import Settings
from tenure.config.units import Capacity
from tenure.control.state import TargetStatus
from tenure.simulation.baselines import Misses, run_baseline
from tenure.simulation.publishers import class_name
from tenure.simulation.replay import replay
from tenure.simulation.replay_results import Counts, ReplayResult
from tenure.simulation.traces.trace import Request
from tenure.simulation.traffic import Traffic
from tenure.simulation.wording import space

BASELINES = ("lru", "fifo")

_SWEEP_FACTORS = (1 / 8, 1 / 4, 1 / 2, 1, 2, 4, 8)
_PROGRESS_STEP = 4096


@dataclass(frozen=True)
class Point:
    """Every policy's misses at one capacity."""

    capacity: int
    misses: Misses
    baselines: dict[str, Misses]

    def as_json(self) -> dict[str, Any]:
        baselines = {name: asdict(misses) for name, misses in self.baselines.items()}
        return {**asdict(self.misses), "capacity": self.capacity, "baselines": baselines}


@dataclass(frozen=True)
class Study:
    settings: Settings
    traffic: Traffic
    warmup: int
    result: ReplayResult
    point: Point
    sweep: list[Point]
    """The results in order of capacity, `point` included. It is empty without a sweep."""

    @property
    def unit(self) -> str:
        return "objects" if self.settings.cache.capacity.in_objects else "bytes"

    def share(self, publisher: Counts) -> float:
        total = self.result.total.occupancy_mean
        return publisher.occupancy_mean / total if total else 0.0

    def publishers(self) -> list[tuple[str, Counts]]:
        """Return the publishers, the largest first."""
        return sorted(self.result.publishers.items(), key=lambda item: -item[1].occupancy_mean)

    def cautions(self) -> list[str]:
        cautions = list(self.traffic.cautions)
        if self.result.too_large:
            limit = space(self.settings.cache.object_size_limit, "bytes")
            cautions.append(
                f"{self.result.too_large:,} requests were for objects above "
                f"cache.max_object_size ({limit}), which are never stored"
            )
        for name, publisher_state in self.result.publisher_states.items():
            if publisher_state.target_status is not TargetStatus.FEASIBLE:
                cautions.append(
                    f"{name} cannot have its target_hit_ratio: {publisher_state.target_status}"
                )
        return cautions

    def as_json(self) -> dict[str, Any]:
        result, traffic = self.result, self.traffic
        return {
            **self.point.as_json(),
            "alpha_mean": result.alpha_mean,
            "occupancy_mean": result.total.occupancy_mean,
            "target": result.target,
            "unit": self.unit,
            "requests": result.total.requests,
            "warmup_requests": self.warmup,
            "objects": traffic.objects,
            "evictions": result.evictions,
            "publishers": {
                name: self._publisher_json(name, each) for name, each in self.publishers()
            },
            "sweep": [point.as_json() for point in self.sweep],
            "skipped_lines": sum(each.lines for each in traffic.skipped),
            "skipped": [asdict(each) for each in traffic.skipped],
            "warnings": self.cautions(),
        }

    def _publisher_json(self, name: str, counts: Counts) -> dict[str, Any]:
        return {
            "class": class_name(self.settings, name),
            "requests": counts.requests,
            "miss_ratio": counts.miss_ratio,
            "byte_miss_ratio": counts.byte_miss_ratio,
            "occupancy_mean": counts.occupancy_mean,
            "share": self.share(counts),
        }


def capacities_around(capacity: Capacity, traffic: Traffic) -> list[int]:
    """Choose capacities up to eight times smaller and larger.

    They stop at the first one that holds everything.
    """
    everything = traffic.objects if capacity.in_objects else traffic.footprint
    middle = min(capacity.amount, everything)
    amounts = (round(middle * factor) for factor in _SWEEP_FACTORS)
    return [amount for amount in amounts if 1 <= amount < 2 * everything]


def run_study(
    settings: Settings,
    traffic: Traffic,
    warmup_share: float,
    other_capacities: Sequence[int] | None = None,
    per_object: bool = False,
    stage: Callable[[str, int], Callable[[int], None]] = lambda *_: lambda _: None,
) -> Study:
    """`stage` opens a progress bar with a title and a total, and gives what advances it."""
    warmup = int(traffic.count * warmup_share)
    own = settings.cache.capacity
    others = sorted(set(other_capacities or ()) - {own.amount})
    advance = stage("Replaying", traffic.count * (1 + len(others)))

    def run(capacity: Capacity, per_object: bool) -> tuple[ReplayResult, Point]:
        cache = settings.cache.model_copy(update={"capacity": capacity})
        result = replay(
            chain.from_iterable(_counted(traffic.requests, advance)),
            settings.model_copy(update={"cache": cache}),
            warmup=warmup,
            per_object=per_object,
        )
        misses = Misses(result.total.miss_ratio, result.total.byte_miss_ratio)
        baselines = {
            name: run_baseline(name, traffic.requests, capacity, warmup) for name in BASELINES
        }
        return result, Point(capacity.amount, misses, baselines)

    result, point = run(own, per_object)
    sweep = [point, *(run(Capacity(amount, own.in_objects), False)[1] for amount in others)]
    sweep.sort(key=lambda each: each.capacity)
    return Study(
        settings, traffic, warmup, result, point, [] if other_capacities is None else sweep
    )


def _counted(
    requests: Iterable[Request], advance: Callable[[int], None]
) -> Iterator[list[Request]]:
    stream = iter(requests)
    while block := list(islice(stream, _PROGRESS_STEP)):
        yield block
        advance(len(block))
