"""What the parts of the cache share within one worker."""

import asyncio
import contextlib
import logging
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from tenure.cache.fetch.hints import BackOff, HitForMiss
from tenure.cache.fetch.in_flight import InFlightTable
from tenure.cache.hot.tier import HotTier
from tenure.cache.request.context import RequestContext
from tenure.manager.manager import Manager
from tenure.metrics.declarations import Metrics
from tenure.rules.results import Refusal
from tenure.store.errors import StoreUnavailableError
from tenure.store.objects import StoredObject
from tenure.store.store import Store

_log = logging.getLogger(__name__)

T = TypeVar("T")


class Services:
    def __init__(
        self,
        store: Store,
        manager: Manager,
        metrics: Metrics,
        now: Callable[[], float],
    ) -> None:
        self.loop = asyncio.get_running_loop()
        """It is kept, because Python 3.11 makes a system call each time that it is asked for."""
        self.store = store
        self.manager = manager
        self.metrics = metrics
        self.now = now
        self.in_flight = InFlightTable()
        self.hot = HotTier(store, manager, metrics, now, self.spawn)
        self.hit_for_miss = HitForMiss(now)
        self.back_off = BackOff(now)
        self.tasks: set[asyncio.Task[Any]] = set()
        """These tasks belong to no client."""

    def count_refusal(self, context: RequestContext, refusal: Refusal) -> None:
        self.metrics.not_cached.labels(context.publisher.name, refusal).inc()
        if refusal is not Refusal.METHOD:  # That says nothing about a GET.
            self.manager.note_refusal(context.id, refusal)

    async def discard(self, stored: StoredObject) -> None:
        """Remove an object that the origin has replaced. Without Redis, its timer will do that."""
        self.hot.supersede(stored)
        with contextlib.suppress(StoreUnavailableError):
            await self.store.discard(stored)
        self.hot.supersede(stored)  # A lookup may have made a new hot entry meanwhile.

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = self.loop.create_task(work)
        self.tasks.add(task)
        task.add_done_callback(self._forget)
        return task

    def _forget(self, task: asyncio.Task[Any]) -> None:
        self.tasks.discard(task)
        if not task.cancelled() and (error := task.exception()):
            _log.error("A fetch failed unexpectedly", exc_info=error)
