"""What the demo shows, read from the same metrics that Prometheus would scrape."""

from collections import deque
from dataclasses import dataclass

from tenure.config.settings import Settings
from tenure.metrics.declarations import Metrics
from tenure.rules.results import Result

WINDOW = 10.0
"""Seconds over which rates and hit ratios are taken."""


@dataclass(frozen=True, slots=True)
class PublisherFigures:
    name: str
    requests: int
    rate: float
    hit_ratio: float | None
    """The hit ratio is None if there was no request in the window."""
    objects: int
    share: float
    """The publisher's share of the capacity."""


@dataclass(frozen=True, slots=True)
class Figures:
    elapsed: float
    alpha: float
    occupancy: float
    publishers: list[PublisherFigures]


@dataclass(frozen=True, slots=True)
class _RequestCounts:
    time: float
    requests: dict[str, float]
    hits: dict[str, float]


class Meter:
    def __init__(self, settings: Settings, metrics: Metrics, now: float) -> None:
        self._names = list(settings.publishers)
        self._capacity = settings.cache.capacity.amount
        self._metrics = metrics
        self._start = now
        self._window = deque([self._count(now)])

    def read(self, now: float) -> Figures:
        while len(self._window) > 1 and self._window[1].time <= now - WINDOW:
            self._window.popleft()
        self._window.append(self._count(now))
        return Figures(
            elapsed=now - self._start,
            alpha=self._metrics.alpha.labels().value,
            occupancy=sum(self._metrics.occupancy_bytes.labels(name).value for name in self._names),
            publishers=[self._publisher(name) for name in self._names],
        )

    def _publisher(self, name: str) -> PublisherFigures:
        first, last = self._window[0], self._window[-1]
        requests = last.requests[name] - first.requests[name]
        return PublisherFigures(
            name=name,
            requests=int(last.requests[name]),
            rate=requests / (last.time - first.time) if last.time > first.time else 0.0,
            hit_ratio=(last.hits[name] - first.hits[name]) / requests if requests else None,
            objects=int(self._metrics.occupancy_objects.labels(name).value),
            share=self._metrics.occupancy_bytes.labels(name).value / self._capacity,
        )

    def _count(self, now: float) -> _RequestCounts:
        cell = self._metrics.requests.labels
        return _RequestCounts(
            now,
            {name: sum(cell(name, result).value for result in Result) for name in self._names},
            {name: cell(name, Result.HIT).value for name in self._names},
        )
