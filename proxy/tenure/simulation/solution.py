"""What `tenure solve` reports: the optimum of some traffic under a config, and its headroom."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from tenure.config.control import build_plan
from tenure.config.errors import StartupError
from tenure.config.settings import Settings
from tenure.control.cohorts import Demand, Floats
from tenure.control.headroom import StoredSizes, headroom_above, headroom_within, overflow_bound
from tenure.control.optimum import Allocation, Optimum, find_optimum
from tenure.control.plan import Plan
from tenure.simulation.publishers import class_name
from tenure.simulation.traces.trace import Request
from tenure.simulation.workloads import Workload

_SHORTEST_TRACE = 1e-9

Objects = Mapping[str, tuple[Floats, Floats, Floats]]
"""Each publisher's request rates, sizes and origin seconds."""


@dataclass(frozen=True)
class PublisherSolution:
    objects: int
    request_rate: float
    hit_ratio: float
    byte_hit_ratio: float
    occupancy: float
    share: float


@dataclass(frozen=True)
class HeadroomAdvice:
    overflow_bound: float
    """The bound on the probability of overflow, with the configured headroom."""
    wanted_overflow: float
    headroom_for_target: float
    headroom_for_capacity: float | None


@dataclass(frozen=True)
class Solution:
    """Its fields are the keys of `tenure solve --json`."""

    alpha: float
    characteristic_time: float | None
    occupancy: float
    hit_ratio: float
    byte_hit_ratio: float
    unit: str
    capacity: int
    target: float
    publishers: dict[str, PublisherSolution]
    headroom: HeadroomAdvice | None
    warnings: list[str]


def objects_of_workloads(workloads: Iterable[Workload]) -> Objects:
    return {
        each.publisher: (
            each.rates(),
            np.full(each.objects, float(each.size)),
            np.zeros(each.objects),
        )
        for each in workloads
    }


def objects_of_requests(requests: Iterable[Request]) -> Objects:
    """An object's rate is its mean over the whole trace, and its size the last one logged."""
    counts: Counter[str] = Counter()
    latest: dict[str, Request] = {}
    first = None
    for request in requests:
        first = first or request
        counts[request[1]] += 1
        latest[request[1]] = request
    duration = max(request[0] for request in latest.values()) - first[0] if first else 0.0
    if duration < _SHORTEST_TRACE:
        raise StartupError("every request in the trace has the same time, so it shows no rates")
    rows = defaultdict(list)
    for _, key, size, publisher, seconds in latest.values():
        rows[publisher].append((counts[key] / duration, size, seconds))
    tables = {publisher: np.array(each, dtype=float) for publisher, each in rows.items()}
    return {name: (table[:, 0], table[:, 1], table[:, 2]) for name, table in tables.items()}


def find_solution(
    settings: Settings, objects: Objects, overflow: float, warnings: Iterable[str] = ()
) -> Solution:
    plan = build_plan(settings.cache, settings.control, settings.classes, settings.publishers)
    demands = {
        name: Demand(plan.classes[class_name(settings, name)], *columns)
        for name, columns in objects.items()
    }
    optimum = find_optimum(plan, demands, settings.cache.object_size_limit)
    if optimum.occupancy > plan.capacity * (1 + 1e-6):
        raise StartupError(
            "the price that fits this capacity is out of a float's range; lower beta"
        )
    publishers = {
        name: _for_publisher(demands[name], allocation, optimum)
        for name, allocation in optimum.publishers.items()
    }
    rates = np.concatenate([demand.rates for demand in demands.values()])
    sizes = np.concatenate([demand.sizes for demand in demands.values()])
    hits = np.concatenate([each.hit_probabilities for each in optimum.publishers.values()])
    return Solution(
        alpha=optimum.alpha,
        characteristic_time=optimum.characteristic_time,
        occupancy=optimum.occupancy,
        hit_ratio=float(np.average(hits, weights=rates)),
        byte_hit_ratio=float(np.average(hits, weights=rates * sizes)),
        unit="objects" if plan.in_objects else "bytes",
        capacity=plan.capacity,
        target=plan.target,
        publishers=publishers,
        headroom=_advice(plan, optimum, hits, sizes, overflow),
        warnings=[*warnings, *_missed_targets(plan, publishers)],
    )


def _for_publisher(demand: Demand, allocation: Allocation, optimum: Optimum) -> PublisherSolution:
    hits = allocation.hit_probabilities
    return PublisherSolution(
        objects=len(hits),
        request_rate=float(demand.rates.sum()),
        hit_ratio=float(np.average(hits, weights=demand.rates)),
        byte_hit_ratio=float(np.average(hits, weights=demand.rates * demand.sizes)),
        occupancy=allocation.occupancy,
        share=allocation.occupancy / optimum.occupancy if optimum.occupancy else 0.0,
    )


def _advice(
    plan: Plan, optimum: Optimum, hits: Floats, sizes: Floats, overflow: float
) -> HeadroomAdvice | None:
    """Return None if space is free, since the controller then holds no target."""
    if not optimum.alpha or not optimum.occupancy:
        return None
    stored = StoredSizes()
    if not plan.in_objects:
        mean = float(np.average(sizes, weights=hits * sizes))
        stored = StoredSizes(mean, float(sizes[hits > 0].max()))
    spare = max(0.0, plan.capacity / optimum.occupancy - 1)
    return HeadroomAdvice(
        overflow_bound=overflow_bound(optimum.occupancy, spare, stored),
        wanted_overflow=overflow,
        headroom_for_target=headroom_above(optimum.occupancy, overflow, stored),
        headroom_for_capacity=headroom_within(plan.capacity, overflow, stored),
    )


def _missed_targets(plan: Plan, publishers: Mapping[str, PublisherSolution]) -> list[str]:
    return [
        f"{name} cannot have its target_hit_ratio of {target:g}"
        for name, guarantee in plan.guarantees.items()
        if (target := guarantee.target_hit_ratio)
        and name in publishers
        and publishers[name].hit_ratio < target - 1e-6
    ]
