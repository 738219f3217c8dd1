"""Waiting that stays cheap for a crowd, and time-outs that a starved worker does not trip."""

import asyncio
from collections import OrderedDict
from time import monotonic

_WAKE_BATCH = 32
_TICK = 0.05
_LONGEST_STEP = 2 * _TICK


class LoopClock:
    """A monotonic clock that leaves out the time for which the event loop was held up.

    A worker that was not running cannot have heard from an origin, so that time is not the
    origin's delay.
    """

    def __init__(self) -> None:
        self.loop = asyncio.get_running_loop()
        self._time = 0.0
        self._ticked_at = monotonic()
        self._timer = self.loop.call_later(_TICK, self._tick)

    def now(self) -> float:
        return self._time + min(monotonic() - self._ticked_at, _LONGEST_STEP)

    def stop(self) -> None:
        self._timer.cancel()

    def _tick(self) -> None:
        self._time, self._ticked_at = self.now(), monotonic()
        self._timer = self.loop.call_later(_TICK, self._tick)


class Signal:
    """Wakes its waiters in order, a few in each turn of the loop, so that other work goes on.

    A waiter leaves in constant time. One that leaves an `asyncio.Event` searches all the others.
    """

    __slots__ = ("_due", "_waiters", "waking")

    def __init__(self) -> None:
        self._waiters: OrderedDict[asyncio.Future[None], int] = OrderedDict()
        self._due = 0
        """It counts notifications. A waiter that noted a lower count is to be woken."""
        self.waking = False
        """Some waiters have been notified, and have not had their turn yet."""

    @property
    def awaited(self) -> bool:
        return bool(self._waiters)

    async def wait(self) -> None:
        future = asyncio.get_running_loop().create_future()
        self._waiters[future] = self._due
        try:
            await future
        finally:
            self._waiters.pop(future, None)

    def notify_all(self) -> None:
        self._due += 1
        if self._waiters and not self.waking:
            self._wake_batch()

    def notify_one(self) -> None:
        if self._waiters:
            self._wake_first()

    def _wake_batch(self) -> None:
        for _ in range(_WAKE_BATCH):
            if next(iter(self._waiters.values()), self._due) == self._due:
                self.waking = False
                return
            self._wake_first()
        self.waking = True
        asyncio.get_running_loop().call_soon(self._wake_batch)

    def _wake_first(self) -> None:
        future, _ = self._waiters.popitem(last=False)
        if not future.done():
            future.set_result(None)


class Latch:
    """An event that is set once, and wakes its waiters as a `Signal` does."""

    __slots__ = ("_set", "_signal")

    def __init__(self) -> None:
        self._set = False
        self._signal = Signal()

    def set(self) -> None:
        self._set = True
        self._signal.notify_all()

    async def wait(self) -> None:
        if not self._set:
            await self._signal.wait()
