"""Lets many callers share one round trip."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from typing import Generic, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


class Batcher(Generic[Item, Result]):
    """Runs one batch at a time; what is submitted meanwhile forms the next.

    The work runs in a task of its own, because cancelling a Redis command closes its connection,
    and a caller is cancelled whenever its client leaves.
    """

    def __init__(
        self, run: Callable[[list[Item]], Awaitable[Sequence[Result]]], limit: int
    ) -> None:
        self._run = run
        self._limit = limit
        self._items: list[Item] = []
        self._futures: list[asyncio.Future[Result]] = []
        self._task: asyncio.Task[None] | None = None

    def submit(self, item: Item) -> asyncio.Future[Result]:
        loop = asyncio.get_running_loop()
        future: asyncio.Future[Result] = loop.create_future()
        self._items.append(item)
        self._futures.append(future)
        if self._task is None:
            self._task = loop.create_task(self._work())
        return future

    async def drain(self) -> None:
        while self._task is not None:
            await asyncio.wait([self._task])

    async def _work(self) -> None:
        try:
            while self._items:
                items, futures = self._items[: self._limit], self._futures[: self._limit]
                del self._items[: self._limit], self._futures[: self._limit]
                await self._settle(items, futures)
        finally:
            self._task = None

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
