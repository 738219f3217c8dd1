"""Snapshots of the metrics, which can cross processes and be merged, and their text form."""

from collections.abc import Iterable, Iterator
from itertools import accumulate
from typing import Any

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from tenure.metrics.declarations import Metrics
from tenure.metrics.families import Counter, Family, Histogram, Labels

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

Series = list[tuple[Labels, list[float]]]
Snapshot = dict[str, Series]
"""Each metric's label values and numbers, in types that JSON and MessagePack can carry."""


def snapshot(metrics: Metrics) -> Snapshot:
    return {
        family.name: [(labels, cell.read()) for labels, cell in family.cells.items()]
        for family in metrics.families()
    }


def merge(snapshots: Iterable[Snapshot]) -> Snapshot:
    """Several workers' snapshots as one. A fleet-wide gauge takes the largest, not the sum."""
    fleet_wide = {family.name for family in Metrics().families() if family.fleet_wide}
    gathered: dict[str, dict[Labels, list[list[float]]]] = {}
    for each in snapshots:
        for name, series in each.items():
            rows = gathered.setdefault(name, {})
            for labels, numbers in series:
                rows.setdefault(tuple(labels), []).append(numbers)
    return {
        name: [
            (labels, _combine(readings, name in fleet_wide)) for labels, readings in rows.items()
        ]
        for name, rows in gathered.items()
    }


def render(values: Snapshot) -> bytes:
    registry = CollectorRegistry()
    registry.register(_SnapshotCollector(values))
    return generate_latest(registry)


def _combine(readings: list[list[float]], fleet_wide: bool) -> list[float]:
    columns = zip(*readings, strict=True)
    return [max(column) if fleet_wide else sum(column) for column in columns]


class _SnapshotCollector(Collector):
    def __init__(self, values: Snapshot) -> None:
        self._values = values

    def collect(self) -> Iterator[Metric]:
        for family in Metrics().families():
            series = self._values.get(family.name, [])
            if isinstance(family, Histogram):
                yield _histogram(family, series)
            else:
                yield _single_values(family, series)


def _single_values(family: Family[Any], series: Series) -> Metric:
    kind = CounterMetricFamily if isinstance(family, Counter) else GaugeMetricFamily
    metric = kind(family.name, family.description, labels=family.label_names)
    for labels, (value,) in series:
        metric.add_metric(labels, value)
    return metric


def _histogram(family: Histogram, series: Series) -> Metric:
    metric = HistogramMetricFamily(family.name, family.description, labels=family.label_names)
    bounds = [*map(floatToGoString, family.bounds), "+Inf"]
    for labels, (*counts, total) in series:
        metric.add_metric(labels, list(zip(bounds, accumulate(counts), strict=True)), total)
    return metric
