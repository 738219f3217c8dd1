"""Snapshots of the metrics, which can cross processes and be added up."""

from collections.abc import Callable, Iterable

from prometheus_client import ProcessCollector

from tenure.metrics.declarations import Metrics
from tenure.metrics.families import Labels

PROCESS = ProcessCollector(registry=None)

Series = list[tuple[Labels, list[float]]]
Snapshot = dict[str, Series]
"""Each metric's label values and numbers, in types that JSON and MessagePack can carry."""

_Combine = Callable[[Iterable[float]], float]


def snapshot(metrics: Metrics) -> Snapshot:
    values: Snapshot = {
        sample.name: [((), [sample.value])]
        for family in PROCESS.collect()
        for sample in family.samples
    }
    for family in metrics.families():
        series = [(labels, cell.read()) for labels, cell in family.cells.items()]
        sparse = metrics.omits_zeros(family)
        values[family.name] = [row for row in series if any(row[1])] if sparse else series
    return values


def merge(snapshots: Iterable[Snapshot]) -> Snapshot:
    """Merge several processes' snapshots. A fleet-wide gauge takes the largest, not the sum."""
    rules: dict[str, _Combine] = {"process_start_time_seconds": min}
    rules |= {family.name: max for family in Metrics().families() if family.fleet_wide}
    gathered: dict[str, dict[Labels, list[list[float]]]] = {}
    for each in snapshots:
        for name, series in each.items():
            rows = gathered.setdefault(name, {})
            for labels, numbers in series:
                rows.setdefault(tuple(labels), []).append(numbers)
    return {
        name: [(labels, _combine(each, rules.get(name, sum))) for labels, each in rows.items()]
        for name, rows in gathered.items()
    }


def without_gauges(values: Snapshot) -> Snapshot:
    """Return the part of a snapshot that still counts once its process has ended."""
    lasting = {family.name for family in Metrics().families() if family.kind != "gauge"}
    lasting.add("process_cpu_seconds_total")
    return {name: series for name, series in values.items() if name in lasting}


def only_of(values: Snapshot, publisher: str) -> Snapshot:
    """The series that are about one publisher."""
    names = [each.name for each in Metrics().families() if each.label_names[:1] == ("publisher",)]
    return {name: [row for row in values.get(name, []) if row[0][0] == publisher] for name in names}


def _combine(readings: list[list[float]], combine: _Combine) -> list[float]:
    if len(readings) == 1:
        return readings[0]
    return [*map(combine, zip(*readings, strict=True))]
