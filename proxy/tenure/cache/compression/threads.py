"""Runs encoders and decoders beside the event loop."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")

IN_THE_LOOP = 16 * 2**10
"""Up to this many bytes are compressed in less time than it takes to hand them to a thread."""

_THREADS = 2
_MOST_QUEUED = 32 * 2**20


class CodingThreads:
    """They are apart from the loop's own executor, so that name lookups never wait for them."""

    def __init__(self) -> None:
        self._executor = ThreadPoolExecutor(_THREADS, "tenure-coding")
        self._queued = 0

    @property
    def behind(self) -> bool:
        """Whether so much is waiting that a response had better go uncompressed."""
        return self._queued > _MOST_QUEUED

    def start(self, work: Callable[[], T], size: int) -> asyncio.Future[T]:
        """`size` is the number of bytes that `work` holds."""
        future = asyncio.get_running_loop().run_in_executor(self._executor, work)
        self._queued += size
        future.add_done_callback(lambda _: self._note_done(size))
        return future

    async def run(self, work: Callable[[], T], size: int, *, decodes: bool = False) -> T:
        """Whatever `decodes` goes to a thread, because a few bytes may stand for megabytes."""
        if size <= IN_THE_LOOP and not decodes:
            return work()
        return await self.start(work, size)

    def _note_done(self, size: int) -> None:
        self._queued -= size
