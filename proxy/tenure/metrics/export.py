"""Snapshots of the metrics, which can cross processes and be merged, and their text form."""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import accumulate

from tenure.metrics.declarations import Metrics
from tenure.metrics.families import Histogram, Labels

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n"})

Series = list[tuple[Labels, list[float]]]
Snapshot = dict[str, Series]
"""Each metric's label values and numbers, in types that JSON and MessagePack can carry."""


def snapshot(metrics: Metrics) -> Snapshot:
    values = {}
    for family in metrics.families():
        series = [(labels, cell.read()) for labels, cell in family.cells.items()]
        sparse = metrics.omits_zeros(family)
        values[family.name] = [row for row in series if any(row[1])] if sparse else series
    return values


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


def only_of(values: Snapshot, publisher: str) -> Snapshot:
    """The series that are about one publisher."""
    names = [each.name for each in Metrics().families() if each.label_names[:1] == ("publisher",)]
    return {name: [row for row in values.get(name, []) if row[0][0] == publisher] for name in names}


def render(values: Snapshot) -> bytes:
    """prometheus-client's writer checks every name on every line: too slow for many publishers."""
    lines = []
    for family in Metrics().families():
        name, series = family.name, values.get(family.name, [])
        lines.append(f"# HELP {name} {family.description}\n# TYPE {name} {family.kind}\n")
        if isinstance(family, Histogram):
            lines += _histogram_lines(family, series)
            continue
        for labels, (value,) in series:
            pairs = _pairs(family.label_names, tuple(labels))
            lines.append(f"{name}{pairs} {float(value)}\n")
    return "".join(lines).encode()


def _combine(readings: list[list[float]], fleet_wide: bool) -> list[float]:
    if len(readings) == 1:
        return readings[0]
    return [*map(max if fleet_wide else sum, zip(*readings, strict=True))]


def _histogram_lines(family: Histogram, series: Series) -> Iterator[str]:
    name, bounds = family.name, [*(str(float(bound)) for bound in family.bounds), "+Inf"]
    for labels, (*counts, total) in series:
        pairs = _pairs(family.label_names, tuple(labels))
        start = f"{name}_bucket{pairs[:-1]}," if pairs else f"{name}_bucket{{"
        for bound, count in zip(bounds, accumulate(counts), strict=True):
            yield f'{start}le="{bound}"}} {count}.0\n'
        yield f"{name}_count{pairs} {sum(counts)}.0\n{name}_sum{pairs} {float(total)}\n"


@lru_cache(maxsize=2**16)
def _pairs(names: Labels, values: Labels) -> str:
    pairs = (
        f'{name}="{value.translate(_ESCAPES)}"' for name, value in zip(names, values, strict=True)
    )
    return f"{{{','.join(pairs)}}}" if names else ""
