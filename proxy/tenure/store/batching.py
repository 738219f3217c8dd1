"""Lets many callers share one round trip."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from time import monotonic
from typing import Generic, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_CATCH_UP_STEP = 0.002


class Batcher(Generic[Item, Result]):
    """Runs one batch at a time; what is submitted meanwhile forms the next.

    The work runs in a task of its own, because cancelling a Redis command closes its connection,
    and a caller is cancelled whenever its client leaves.

    Batches that are not full begin at least `spacing` seconds apart. Under load, that gives fewer
    and larger batches. When it is quiet, nothing is delayed.
    """

    def __init__(
        self,
        run: Callable[[list[Item]], Awaitable[Sequence[Result]]],
        limit: int,
        spacing: float = 0.0,
    ) -> None:
        self._run = run
        self._limit = limit
        self._spacing = spacing
        self._next_start = 0.0
        self._loop: asyncio.AbstractEventLoop | None = None
        self._items: list[Item] = []
        self._futures: list[asyncio.Future[Result]] = []
        self._task: asyncio.Task[None] | None = None

    def submit(self, item: Item) -> asyncio.Future[Result]:
        # The loop is kept, because Python 3.11 makes a system call each time it is asked for.
        loop = self._loop = self._loop or asyncio.get_running_loop()
        future: asyncio.Future[Result] = loop.create_future()
        self._items.append(item)
        self._futures.append(future)
        if self._task is None:
            self._task = loop.create_task(self._work())
        return future

    def set_spacing(self, seconds: float) -> None:
        self._spacing = seconds

    async def catch_up(self, backlog: int) -> None:
        """Wait until no more than that many items are waiting for a batch."""
        while len(self._futures) > backlog:
            await asyncio.sleep(_CATCH_UP_STEP)

    async def drain(self) -> None:
        while self._task is not None:
            await asyncio.wait([self._task])

    async def _work(self) -> None:
        try:
            while self._items:
                if self._spacing:
                    await self._wait_for_spacing()
                items, futures = self._items[: self._limit], self._futures[: self._limit]
                del self._items[: self._limit], self._futures[: self._limit]
                await self._settle(items, futures)
        finally:
            self._task = None

    async def _wait_for_spacing(self) -> None:
        if len(self._items) < self._limit and (pause := self._next_start - monotonic()) > 0:
            await asyncio.sleep(pause)
        self._next_start = monotonic() + self._spacing

    async def _settle(self, items: list[Item], futures: list[asyncio.Future[Result]]) -> None:
        try:
            results = await self._run(items)
        except Exception as error:
            for future in futures:
                if not future.done():
                    future.set_exception(error)
        else:
            for future, result in zip(futures, results, strict=True):
                if not future.done():
                    future.set_result(result)
