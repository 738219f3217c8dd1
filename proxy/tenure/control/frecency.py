"""The default utility, which learns how the chance of another request falls with idle time.

Objects are sorted into cohorts by a decayed count of their requests. For each cohort we count how
long objects stayed idle before they were requested again. That gives the hazard: the requests a
second to expect from an object of this cohort after so much idleness. Keeping an object pays while
its hazard, times its worth, is above the price, so its timer is the idle time at which they meet.
Without evidence the hazard is count / idle time, which gives timer = count × worth / α.
"""

import math
from bisect import bisect_left
from collections.abc import Mapping

from tenure.control.entry import Entry
from tenure.control.observations import add_counts
from tenure.control.state import Reuse
from tenure.control.utilities import BetaFair, Weighting

MEMORY_TURNOVERS = 20
_LEVELS = 16
_LEVELS_PER_E = 2.5
_CELLS = 64  # for each cohort: a bin for each doubling of idle time, then one that counts entries
_ENTERED = _CELLS - 1
_SHORTEST_POWER = -16
_PRIOR_REQUESTS = 2
_PRIOR_SCALE = 0.1
_LEAST_SLOPE = 0.3
_KEPT_PER_TURNOVER = 0.97
_REVISION_TURNOVERS = 0.5
_LOG_2 = math.log(2)

Curve = tuple[list[float], list[float]]
"""−log hazard, rising, and log idle time at each."""


class Frecency(BetaFair):
    """Where rates are known and steady the hazard is the rate, so the utility is LFU's."""

    def __init__(self) -> None:
        super().__init__(0.0, Weighting.RATE)


def note_reuse(
    entry: Entry,
    idle: float | None,
    count: int,
    span: float,
    memory: float,
    cells: dict[int, float],
) -> None:
    """Count `count` requests, the first after `idle` seconds and the rest within `span`."""
    if idle is not None:
        cell = entry.cohort * _CELLS + _bin(idle)
        cells[cell] = cells.get(cell, 0.0) + 1
        entry.score = entry.score * math.exp(-idle / memory) + count
    else:
        entry.score = count
    level = int(math.log(entry.score) * _LEVELS_PER_E + 0.5)
    entry.cohort = cohort = level if level < _LEVELS else _LEVELS - 1
    cell = cohort * _CELLS + _ENTERED
    cells[cell] = cells.get(cell, 0.0) + count
    if count > 1:
        cell = cohort * _CELLS + _bin(span / (count - 1))
        cells[cell] = cells.get(cell, 0.0) + count - 1


def _bin(idle: float) -> int:
    index = math.frexp(idle)[1] - _SHORTEST_POWER if idle else 0
    return 0 if index < 0 else index if index < _ENTERED else _ENTERED - 1


def learn(reuse: Reuse, cells: Mapping[int, float], turnover: float, elapsed: float) -> bool:
    """Add a tick's counts. Returns whether the curves are due to change."""
    add_counts(reuse.pending, cells.items())
    reuse.turnovers += turnover
    reuse.revised += elapsed
    if reuse.turnovers < _REVISION_TURNOVERS or not reuse.pending:
        return False
    kept = _KEPT_PER_TURNOVER**reuse.turnovers
    reuse.counts = {cell: count * kept for cell, count in reuse.counts.items() if count > 0.01}
    add_counts(reuse.counts, reuse.pending.items())
    reuse.seconds = reuse.seconds * kept + reuse.revised
    reuse.pending, reuse.turnovers, reuse.revised = {}, 0.0, 0.0
    reuse.revision += 1
    return True


class Curves:
    def __init__(self, reuse: Reuse) -> None:
        self._counts, self._seconds = reuse.counts, reuse.seconds
        self._curves: dict[int, Curve] = {}

    def timer(self, cohort: int, price: float) -> float:
        curve = self._curves.get(cohort)
        if curve is None:
            curve = self._curves[cohort] = self._fit(cohort)
        rarities, idles = curve
        rarity = -math.log(price)
        index = bisect_left(rarities, rarity)
        if index == 0:
            return math.exp(idles[0] + rarity - rarities[0])
        if index == len(idles):
            return math.exp(idles[-1] + rarity - rarities[-1])
        before = index - 1
        part = (rarity - rarities[before]) / (rarities[index] - rarities[before])
        return math.exp(idles[before] + part * (idles[index] - idles[before]))

    def _fit(self, cohort: int) -> Curve:
        base = cohort * _CELLS
        prior = _PRIOR_SCALE * math.exp(cohort % _LEVELS / _LEVELS_PER_E)
        entered = self._counts.get(base + _ENTERED, 0.0)
        bins = [index for index in range(1, _ENTERED) if base + index in self._counts]
        if not bins or not entered:
            return [-math.log(prior)], [0.0]
        waiting = max(0.0, 1 - self._counts.get(base, 0.0) / entered)
        pools: list[list[float]] = []
        idles = []
        for index in range(bins[0], _ENTERED):
            width = 2.0 ** (index + _SHORTEST_POWER - 1)
            idle = width * 1.5
            old_enough = entered * (1 - idle / self._seconds) if self._seconds else 0.0
            if old_enough <= 0:
                break
            returned = self._counts.get(base + index, 0.0)
            share = min(waiting, returned / old_enough)
            # In units of requests per idle^(1-slope).
            tilt = idle**-_LEAST_SLOPE
            exposure = old_enough * (waiting - share / 2) * width + _PRIOR_REQUESTS * idle / prior
            pools.append([returned + _PRIOR_REQUESTS, exposure * tilt, 1])
            idles.append(math.log(idle))
            waiting -= share
            while len(pools) > 1 and pools[-1][0] * pools[-2][1] > pools[-2][0] * pools[-1][1]:
                last = pools.pop()
                pools[-1] = [a + b for a, b in zip(pools[-1], last)]
        if not pools:
            return [-math.log(prior)], [0.0]
        flat = [math.log(pool[1] / pool[0]) for pool in pools for _ in range(int(pool[2]))]
        return [each + _LEAST_SLOPE * idle for each, idle in zip(flat, idles)], idles
