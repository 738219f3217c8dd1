"""Keeps a worker's recent counts, so that the status has rates and charts when it is opened."""

import asyncio
from array import array
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

from tenure.admin.documents import History
from tenure.admin.node import Rates
from tenure.control.observations import Occupancy
from tenure.manager.manager import Manager
from tenure.metrics.declarations import Metrics
from tenure.rules.results import Result

INTERVAL = 2.0
_RATE_SAMPLES = 15
_HISTORY_SAMPLES = 300
_SPARED_THE_ORIGIN = frozenset({Result.HIT, Result.STALE, Result.SHARED})
_LOOKED_UP = _SPARED_THE_ORIGIN | {Result.MISS, Result.REVALIDATED}
_EMPTY = Occupancy(0, 0)


@dataclass(frozen=True, slots=True)
class _HistoryPoint:
    time: float
    alpha: float
    target: float
    columns: dict[str, int]
    """Each publisher's index in `spaces`. Successive points share this dictionary."""
    spaces: Sequence[int]

    def space_of(self, publisher: str) -> int:
        return self.spaces[self.columns[publisher]] if publisher in self.columns else 0


class Recorder:
    def __init__(self, manager: Manager, metrics: Metrics) -> None:
        self._manager = manager
        self._metrics = metrics
        self._counts: deque[tuple[float, dict[str, list[float]]]] = deque(maxlen=_RATE_SAMPLES)
        self._samples: deque[_HistoryPoint] = deque(maxlen=_HISTORY_SAMPLES)
        self._columns: dict[str, int] = {}
        self._in_objects = manager.controller.plan.in_objects

    def start(self) -> None:
        self._record()

    def close(self) -> None:
        self._timer.cancel()

    def rates(self) -> dict[str, Rates]:
        (since, before), (now, after) = self._counts[0], self._count()
        seconds, zeros = max(now - since, 0.001), [0.0] * 3
        return {
            name: Rates(*((new - old) / seconds for new, old in zip(counts, earlier, strict=True)))
            for name, counts in after.items()
            if counts != (earlier := before.get(name, zeros))
        }

    def history(self, publishers: Sequence[str], whole: bool) -> History:
        """Without `whole`, the total is only that of `publishers`."""
        samples = [*self._samples, self._sample()]
        return History(
            time=[each.time for each in samples],
            alpha=[each.alpha for each in samples],
            target=[each.target for each in samples],
            occupancy=[
                sum(each.spaces if whole else map(each.space_of, publishers)) for each in samples
            ],
            publishers={name: [each.space_of(name) for each in samples] for name in publishers},
        )

    def _record(self) -> None:
        self._timer = asyncio.get_running_loop().call_later(INTERVAL, self._record)
        self._counts.append(self._count())
        self._samples.append(self._sample())

    def _count(self) -> tuple[float, dict[str, list[float]]]:
        counts: dict[str, list[float]] = {}
        for (name, result), cell in self._metrics.requests.cells.items():
            if cell.value:
                row = counts.setdefault(name, [0.0] * 3)
                row[0] += cell.value
                row[1] += cell.value * (result in _LOOKED_UP)
                row[2] += cell.value * (result in _SPARED_THE_ORIGIN)
        return asyncio.get_running_loop().time(), counts

    def _sample(self) -> _HistoryPoint:
        state, occupancy = self._manager.state, self._manager.occupancy
        controller = state.controller
        if self._in_objects != controller.plan.in_objects:
            self._in_objects = controller.plan.in_objects
            self._samples.clear()
        if self._columns.keys() != state.classes.keys():
            self._columns = {name: index for index, name in enumerate(state.classes)}
        spaces = array("q", [state.space(occupancy.get(name, _EMPTY)) for name in self._columns])
        return _HistoryPoint(
            state.now(), controller.alpha, controller.target, self._columns, spaces
        )
