"""Counters, gauges and histograms as plain cells.

prometheus-client's own take a lock and check their labels on every call, which a hit cannot
afford. A worker has one thread, so a cell needs neither. prometheus-client collects
their values when they are scraped.
"""

from bisect import bisect_left
from collections.abc import Sequence
from typing import ClassVar, Generic, TypeVar

Labels = tuple[str, ...]


class Cell:
    __slots__ = ("value",)

    def __init__(self) -> None:
        self.value: float = 0

    def inc(self, amount: float = 1) -> None:
        self.value += amount

    def dec(self, amount: float = 1) -> None:
        self.value -= amount

    def set(self, value: float) -> None:
        self.value = value

    def read(self) -> list[float]:
        return [self.value]


class HistogramCell:
    __slots__ = ("bounds", "counts", "sum")

    def __init__(self, bounds: Sequence[float]) -> None:
        self.bounds = bounds
        self.counts = [0] * (len(bounds) + 1)
        self.sum = 0.0

    def observe(self, value: float) -> None:
        self.counts[bisect_left(self.bounds, value)] += 1
        self.sum += value

    @property
    def count(self) -> int:
        return sum(self.counts)

    def read(self) -> list[float]:
        return [*self.counts, self.sum]


CellType = TypeVar("CellType", Cell, HistogramCell)


class Family(Generic[CellType]):
    """One metric: a cell for each set of label values.

    `known` lists the values that a label can take, so that their cells start at zero.
    """

    kind: ClassVar[str]
    fleet_wide = False

    def __init__(
        self, name: str, description: str, labels: Labels = (), **known: Sequence[str]
    ) -> None:
        self.name = name
        self.description = description
        self.label_names = labels
        self.known = known
        self.cells: dict[Labels, CellType] = {}

    def labels(self, *values: str) -> CellType:
        try:
            return self.cells[values]
        except KeyError:
            if len(values) != len(self.label_names):
                raise TypeError(f"{self.name} has the labels {self.label_names}") from None
            # An enum's member finds the cell under its text, which is all that a snapshot needs.
            cell = self.cells[tuple(map(str, values))] = self._new_cell()
            return cell

    def _new_cell(self) -> CellType:
        raise NotImplementedError


class Counter(Family[Cell]):
    kind = "counter"

    def inc(self, amount: float = 1) -> None:
        self.labels().inc(amount)

    def _new_cell(self) -> Cell:
        return Cell()


class Gauge(Family[Cell]):
    """A value of one worker. Several workers' are added up."""

    kind = "gauge"

    def set(self, value: float) -> None:
        self.labels().set(value)

    def inc(self, amount: float = 1) -> None:
        self.labels().inc(amount)

    def dec(self, amount: float = 1) -> None:
        self.labels().dec(amount)

    def _new_cell(self) -> Cell:
        return Cell()


class FleetGauge(Gauge):
    """A value that every worker reports alike, and that must never be added up."""

    fleet_wide = True


class Histogram(Family[HistogramCell]):
    kind = "histogram"

    def __init__(
        self,
        name: str,
        description: str,
        labels: Labels,
        bounds: Sequence[float],
        **known: Sequence[str],
    ) -> None:
        super().__init__(name, description, labels, **known)
        self.bounds = tuple(bounds)

    def observe(self, value: float) -> None:
        self.labels().observe(value)

    def _new_cell(self) -> HistogramCell:
        return HistogramCell(self.bounds)
