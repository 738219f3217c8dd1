"""Runs encoders and decoders beside the event loop.

The publishers of a worker share four threads. Each may use two at once, and only one of those for a
large body. So a page waits neither for another publisher's queue nor for a large body.
"""

import asyncio
import contextlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from tenure.cache.budgets import Budget, Share
from tenure.metrics.families import Cell
from tenure.store.objects import LARGEST_INLINE

T = TypeVar("T")

IN_THE_LOOP = 16 * 2**10
"""Up to this many bytes are compressed in the loop, which takes under a millisecond."""

_THREADS, _THREADS_EACH = 4, 2
_MOST_QUEUED = 32 * 2**20


class CodingThreads:
    """One publisher's use of the threads.

    They are apart from the loop's own executor, so that name lookups never wait for them.
    """

    def __init__(self, shared_with: "CodingThreads | None" = None) -> None:
        if shared_with is None:
            self._executor = ThreadPoolExecutor(_THREADS, "tenure-coding")
            self._queued = Share(Budget(Cell()))
            self._queued.budget.resize(_MOST_QUEUED, shared=True)
        else:
            self._executor = shared_with._executor
            self._queued = Share(shared_with._queued.budget)
        self._running = asyncio.Semaphore(_THREADS_EACH)
        self._running_large = asyncio.Lock()

    def is_behind(self, size: int) -> bool:
        """Whether so much is waiting that `size` more bytes had better go uncompressed."""
        return not self._queued.has_room(size, part=0.5 if size > LARGEST_INLINE else 1.0)

    def start(self, work: Callable[[], T], size: int) -> asyncio.Future[T]:
        """`size` is the number of bytes that `work` holds."""
        job = asyncio.create_task(self._in_turn(work, size))
        self._queued.add(size)
        job.add_done_callback(lambda _: self._queued.add(-size))
        return job

    async def run(self, work: Callable[[], T], size: int, *, decodes: bool = False) -> T:
        """Whatever `decodes` goes to a thread, because a few bytes may stand for megabytes."""
        if size <= IN_THE_LOOP and not decodes:
            return work()
        return await self.start(work, size)

    async def _in_turn(self, work: Callable[[], T], size: int) -> T:
        large = self._running_large if size > LARGEST_INLINE else contextlib.nullcontext()
        async with large, self._running:
            return await asyncio.get_running_loop().run_in_executor(self._executor, work)
