"""The default utility, which learns how the chance of another request falls with idle time.

Objects are sorted into cohorts by a decayed count of their requests. For each cohort we count how
long objects stayed idle before they were requested again. That gives the hazard: the requests a
second to expect from such an object after so much idleness. Keeping an object pays while its
hazard, times its worth, is above the price, so its timer is the idle time at which the two meet.

A cohort with little evidence leans on all cohorts together, in proportion to its count. With no
evidence at all the hazard falls as count / idle time, so the timer is in proportion to
count × worth / α: the LRU utility, weighted by frequency.
"""

import math
from bisect import bisect_left
from collections.abc import Mapping
from itertools import accumulate

from tenure.control.observations import add_counts
from tenure.control.state import Reuse
from tenure.control.utilities import BetaFair, Weighting

# A request fades from an object's count over this many turnovers of the cache.
_MEMORY_TURNOVERS = 15.0

# These five fix what a stored count means, so they cannot change between releases.
_COHORTS = 16
_COHORTS_PER_E = 2.5
_CELLS = 64  # A cohort has a bin for each doubling of idle time, and one for all requests.
_ENTERED = _CELLS - 1
_SHORTEST_POWER = -16

_PRIOR_REQUESTS = 30.0
_PRIOR_HAZARD = 0.1
# A flat hazard would make a timer jump from nothing to everything at one price.
_LEAST_SLOPE = 0.25
_LEAST_EXPOSURE = 0.05
_KEPT_PER_TURNOVER = 0.98
_REVISION_SHARE = 0.05
_SILENT_SHARE = 0.2
_LEAST_REVISION = 100
_MOST_EPOCHS = 32
_LARGEST_EXPONENT = 700.0

_Evidence = list[tuple[float, float]]
"""For each bin of idle time: the requests that came, and the seconds that objects waited."""


class Frecency(BetaFair):
    """Where rates are known and steady the hazard is the rate, so the utility is LFU's."""

    def __init__(self) -> None:
        super().__init__(0.0, Weighting.RATE)


def note_return(cells: dict[int, float], cohort: int, idle: float, count: int) -> None:
    """Note that objects of this cohort were requested again after `idle` seconds."""
    index = math.frexp(idle)[1] - _SHORTEST_POWER if idle > 0 else 0
    cell = cohort * _CELLS + (0 if index < 0 else index if index < _ENTERED else _ENTERED - 1)
    cells[cell] = cells.get(cell, 0.0) + count


def enter_cohort(cells: dict[int, float], score: float, count: int) -> int:
    """Return the cohort of an object with this decayed count, and count it as idle there."""
    cohort = int(math.log(score) * _COHORTS_PER_E + 0.5)
    if cohort >= _COHORTS:
        cohort = _COHORTS - 1
    cell = cohort * _CELLS + _ENTERED
    cells[cell] = cells.get(cell, 0.0) + count
    return cohort


def learn(reuse: Reuse, cells: Mapping[int, float], turnover: float, now: float) -> bool:
    """Add a tick's counts. Returns whether the curves have changed."""
    if not reuse.pending and not reuse.epochs:
        reuse.revised = now
    add_counts(reuse.pending, cells.items())
    reuse.pending_requests += sum([n for cell, n in cells.items() if cell % _CELLS == _ENTERED])
    reuse.turnovers += turnover
    counted = sum([epoch[2] for epoch in reuse.epochs])
    enough = reuse.pending_requests >= max(_LEAST_REVISION, _REVISION_SHARE * counted)
    # The curves are revised even without requests, to notice a publisher whose traffic has ended.
    span = reuse.revised - reuse.epochs[0][0] if reuse.epochs else math.inf
    if (enough and now > reuse.revised) or now - reuse.revised > _SILENT_SHARE * span:
        _revise(reuse, now)
        return True
    return False


def _revise(reuse: Reuse, now: float) -> None:
    kept = _KEPT_PER_TURNOVER**reuse.turnovers
    reuse.counts = {cell: count * kept for cell, count in reuse.counts.items() if count > 0.01}
    add_counts(reuse.counts, reuse.pending.items())
    epochs = [(start, end, count * kept) for start, end, count in reuse.epochs]
    epochs.append((reuse.revised, now, reuse.pending_requests))
    if len(epochs) > _MOST_EPOCHS:
        at = min(range(_MOST_EPOCHS), key=lambda at: epochs[at][2] + epochs[at + 1][2])
        older, newer = epochs[at : at + 2]
        epochs[at : at + 2] = [(older[0], newer[1], older[2] + newer[2])]
    reuse.epochs, reuse.revised = epochs, now
    reuse.pending, reuse.pending_requests, reuse.turnovers = {}, 0.0, 0.0


class Learner:
    """What a worker needs for one group of publishers: their curves, and the counts to add."""

    def __init__(self) -> None:
        self.curves = Curves(Reuse())
        self.cells: dict[int, float] = {}
        self.fading = 0.0

    def refresh(self, reuse: Reuse) -> None:
        self.fading = -1 / (_MEMORY_TURNOVERS * reuse.turnover_rate.turnover_seconds)
        if reuse.epochs and reuse.revised != self.curves.revised:
            self.curves = Curves(reuse)


class Curves:
    """Each cohort's hazard against idle time, as of one revision."""

    def __init__(self, reuse: Reuse) -> None:
        self.revised = reuse.revised
        self._counts = reuse.counts
        first = min((cell % _CELLS for cell in reuse.counts if cell % _CELLS), default=_ENTERED)
        exposure = {index: _exposure(reuse, _middle(index)) for index in range(first, _ENTERED)}
        self._exposure = {at: share for at, share in exposure.items() if share > _LEAST_EXPOSURE}
        self._idles = [_middle(index) for index in self._exposure]
        self._log_idles = [math.log(idle) for idle in self._idles] or [0.0]
        self._evidence = [self._observe(cohort) for cohort in range(_COHORTS)]
        self._pooled = self._pool()
        middles = self._idles or [1.0]
        self._starts = [idle / 1.5 for idle in (*middles, 2 * middles[-1])]
        self._log_waits: dict[int, list[float]] = {}
        self._totals: dict[int, list[float]] = {}

    def timer(self, cohort: int, price: float) -> float:
        """Return the idle time at which the cohort's hazard falls to the price."""
        log_waits, idles = self._log_waits.get(cohort) or self._fit(cohort), self._log_idles
        log_wait = -math.log(price)
        index = bisect_left(log_waits, log_wait)
        if index == 0:
            return math.exp(idles[0] + log_wait - log_waits[0])
        if index == len(idles):
            return math.exp(min(idles[-1] + log_wait - log_waits[-1], _LARGEST_EXPONENT))
        before = index - 1
        part = (log_wait - log_waits[before]) / (log_waits[index] - log_waits[before])
        return math.exp(idles[before] + part * (idles[index] - idles[before]))

    def expected_requests(self, cohort: int, idle: float) -> float:
        """Return the hazard summed from the last request until `idle` seconds after it."""
        log_waits, starts = self._log_waits.get(cohort) or self._fit(cohort), self._starts
        totals = self._totals[cohort]
        index = bisect_left(starts, idle) - 1
        if index < 0:
            return totals[0] * idle / starts[0]
        if index == len(log_waits):
            # Beyond the evidence the hazard falls as 1 / idle time.
            tail = math.exp(self._log_idles[-1] - log_waits[-1])
            return totals[-1] + tail * math.log(idle / starts[-1])
        return totals[index] + (idle - starts[index]) * math.exp(-log_waits[index])

    def _observe(self, cohort: int) -> _Evidence:
        base = cohort * _CELLS
        waiting = max(0.0, self._counts.get(base + _ENTERED, 0.0) - self._counts.get(base, 0.0))
        evidence = []
        for (index, exposure), idle in zip(self._exposure.items(), self._idles, strict=True):
            returned = self._counts.get(base + index, 0.0)
            leaving = min(waiting, returned / exposure)
            evidence.append((returned, exposure * (waiting - leaving / 2) * idle / 1.5))
            waiting -= leaving
        return evidence

    def _pool(self) -> list[float]:
        """Return the hazard for each request in an object's count, pooled over all cohorts."""
        counts = [_typical_count(cohort) for cohort in range(_COHORTS)]
        pooled = []
        for idle, rows in zip(self._idles, zip(*self._evidence, strict=True), strict=True):
            returned = sum([row[0] for row in rows])
            waited = sum([row[1] * count for row, count in zip(rows, counts, strict=True)])
            pooled.append((returned + 0.5, waited + 0.5 * idle / _PRIOR_HAZARD))
        return _falling(pooled, self._idles)

    def _fit(self, cohort: int) -> list[float]:
        """Return the log of the mean wait (−log hazard) in each bin. It rises with idle time."""
        known = min(cohort, _COHORTS - 1)
        count = _typical_count(known)
        blended = [
            (returned + _PRIOR_REQUESTS, waited + _PRIOR_REQUESTS / (hazard * count))
            for (returned, waited), hazard in zip(self._evidence[known], self._pooled, strict=True)
        ]
        hazards = _falling(blended, self._idles) or [_PRIOR_HAZARD * count]
        base = known * _CELLS
        at_once = self._counts.get(base, 0.0) / (self._counts.get(base + _ENTERED, 0.0) + 1)
        in_bins = (hazard * width for hazard, width in zip(hazards, self._starts, strict=False))
        self._totals[cohort] = list(accumulate(in_bins, initial=at_once))
        self._log_waits[cohort] = [-math.log(hazard) for hazard in hazards]
        return self._log_waits[cohort]


def _typical_count(cohort: int) -> float:
    return math.exp(cohort / _COHORTS_PER_E)


def _middle(index: int) -> float:
    """Return the middle of a bin of idle time, which is 1.5 times its start and its width."""
    return math.ldexp(1.5, index + _SHORTEST_POWER - 1)


def _exposure(reuse: Reuse, idle: float) -> float:
    """Return the share of the counted requests that are old enough to show this idle time."""
    cutoff = reuse.revised - idle
    if reuse.epochs and idle < 0.01 * (reuse.revised - reuse.epochs[-1][0]):
        return 1.0
    if not reuse.epochs or cutoff <= reuse.epochs[0][0]:
        return 0.0
    exposed = total = 0.0
    for start, end, count in reuse.epochs:
        total += count
        if cutoff > start:
            exposed += count if cutoff >= end else count * (cutoff - start) / (end - start)
    return exposed / total if total else 0.0


def _falling(evidence: _Evidence, idles: list[float]) -> list[float]:
    """Fit the likeliest hazards that fall at least as idle^−slope (pool adjacent violators)."""
    tilts = [idle**-_LEAST_SLOPE for idle in idles]
    pools: list[tuple[float, float, int]] = []
    for (returned, waited), tilt in zip(evidence, tilts, strict=True):
        waited, bins = waited * tilt, 1
        while pools and returned * pools[-1][1] > pools[-1][0] * waited:
            last = pools.pop()
            returned, waited, bins = returned + last[0], waited + last[1], bins + last[2]
        pools.append((returned, waited, bins))
    levels = [returned / waited for returned, waited, bins in pools for _ in range(bins)]
    return [level * tilt for level, tilt in zip(levels, tilts, strict=True)]
