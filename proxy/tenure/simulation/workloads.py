"""Seeded synthetic traffic. An object's key is its popularity rank, counted from 1."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ranks = NDArray[np.intp]
Blocks = Iterator[tuple[Floats, Ranks]]

_BLOCK = 16_384
_DAY = 86_400.0
_DAILY_SWING = 0.8
_MEAN_BURST = 5
_GAP_IN_BURST = 10.0  # in mean gaps of the whole stream
_CROWD_LOAD = 10.0
_CROWD_OBJECTS = 0.01
_CROWD_SPAN = (0.5, 0.75)  # as shares of all requests


class Pattern(StrEnum):
    ZIPF = "zipf"
    BURSTY = "bursty"
    DAILY_CYCLE = "daily-cycle"
    FLASH_CROWD = "flash-crowd"


@dataclass(frozen=True)
class Workload:
    """Iterates as (time, key, size, publisher, origin seconds), the same way every time.

    The defaults are the paper's experiment.
    """

    pattern: Pattern = Pattern.ZIPF
    requests: int = 1_000_000
    objects: int = 10_000
    exponent: float = 0.8
    rate: float = 1.0
    size: int = 1
    publisher: str = "default"
    seed: int = 0
    start: float = 0.0
    key_prefix: str = ""

    def rates(self) -> Floats:
        """Each object's mean requests a second, most popular first."""
        return self.rate * _popularity(self.objects, self.exponent)

    def __len__(self) -> int:
        return self.requests

    def __iter__(self) -> Iterator[tuple[float, str, int, str, float]]:
        prefix, size, publisher = self.key_prefix, self.size, self.publisher
        left = self.requests
        blocks = _PATTERNS[self.pattern](self, np.random.default_rng(self.seed))
        while left > 0:
            times, ranks = next(blocks)
            for time, rank in zip(
                (times[:left] + self.start).tolist(), ranks[:left].tolist(), strict=True
            ):
                yield time, f"{prefix}{rank}", size, publisher, 0.0
            left -= len(times)


def _popularity(objects: int, exponent: float) -> Floats:
    weights: Floats = np.arange(1, objects + 1, dtype=np.float64) ** -exponent
    return weights / float(weights.sum())


def _draw_ranks(cumulative: Floats, count: int, random: np.random.Generator) -> Ranks:
    draws: Floats = random.random(count) * cumulative[-1]
    return np.searchsorted(cumulative, draws) + 1


def _poisson(workload: Workload, random: np.random.Generator) -> Blocks:
    cumulative = np.cumsum(_popularity(workload.objects, workload.exponent))
    now = 0.0
    while True:
        times = now + np.cumsum(random.exponential(1 / workload.rate, _BLOCK))
        now = times[-1]
        yield times, _draw_ranks(cumulative, _BLOCK, random)


def _bursty(workload: Workload, random: np.random.Generator) -> Blocks:
    """Each arrival opens a short run of requests for one object; the mean rate is unchanged."""
    late_times, late_ranks = np.empty(0), np.empty(0, dtype=np.intp)
    for arrivals, ranks in _poisson(workload, random):
        starts = arrivals * _MEAN_BURST
        lengths = random.geometric(1 / _MEAN_BURST, len(starts))
        elapsed = np.cumsum(random.exponential(_GAP_IN_BURST / workload.rate, lengths.sum()))
        firsts = np.cumsum(lengths) - lengths
        times = np.concatenate([late_times, np.repeat(starts - elapsed[firsts], lengths) + elapsed])
        all_ranks = np.concatenate([late_ranks, np.repeat(ranks, lengths)])
        order = np.argsort(times, kind="stable")
        # Runs that outlast this block wait for the next, so that time never goes back.
        due, late = np.split(order, [int(np.searchsorted(times[order], starts[-1]))])
        late_times, late_ranks = times[late], all_ranks[late]
        yield times[due], all_ranks[due]


def _daily_cycle(workload: Workload, random: np.random.Generator) -> Blocks:
    """Thins a stream at the peak rate down to a sine with its trough at midnight."""
    peak = 1 + _DAILY_SWING
    for arrivals, ranks in _poisson(workload, random):
        times = arrivals / peak
        load = 1 - _DAILY_SWING * np.cos(math.tau * times / _DAY)
        kept = random.random(len(times)) * peak < load
        yield times[kept], ranks[kept]


def _flash_crowd(workload: Workload, random: np.random.Generator) -> Blocks:
    """For a while the load is tenfold, and all the extra requests are for a few new objects."""
    new_objects = max(1, round(workload.objects * _CROWD_OBJECTS))
    cumulative = np.cumsum(_popularity(new_objects, workload.exponent))
    begin, end = (share * workload.requests for share in _CROWD_SPAN)
    sent, previous, now = 0, 0.0, 0.0
    for arrivals, ranks in _poisson(workload, random):
        positions = sent + np.arange(len(arrivals))
        during = (begin <= positions) & (positions < end)
        gaps = np.diff(arrivals, prepend=previous) / np.where(during, _CROWD_LOAD, 1.0)
        times = now + np.cumsum(gaps)
        from_crowd = during & (random.random(len(times)) * _CROWD_LOAD > 1)
        crowd_ranks = workload.objects + _draw_ranks(cumulative, len(times), random)
        sent, previous, now = sent + len(times), arrivals[-1], times[-1]
        yield times, np.where(from_crowd, crowd_ranks, ranks)


_PATTERNS: dict[Pattern, Callable[[Workload, np.random.Generator], Blocks]] = {
    Pattern.ZIPF: _poisson,
    Pattern.BURSTY: _bursty,
    Pattern.DAILY_CYCLE: _daily_cycle,
    Pattern.FLASH_CROWD: _flash_crowd,
}
