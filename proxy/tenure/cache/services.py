"""What the parts of the cache share within one worker."""

import asyncio
import logging
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from tenure.cache.fetch.in_flight import FlightTable
from tenure.cache.hot.tier import HotTier
from tenure.cache.recent import Recent
from tenure.cache.request.context import RequestContext
from tenure.manager.manager import Manager
from tenure.metrics.declarations import Metrics
from tenure.rules.results import Refusal
from tenure.store.store import Store

_log = logging.getLogger(__name__)

T = TypeVar("T")

HINT_SECONDS = 60.0
RETRY_SECONDS = 2.0
ABSENT_SECONDS = 1.0


class Services:
    def __init__(
        self,
        store: Store,
        manager: Manager,
        metrics: Metrics,
        now: Callable[[], float],
        object_size_limit: int,
    ) -> None:
        self.loop = asyncio.get_running_loop()
        """Kept, because Python 3.11 makes a system call each time that it is asked for."""
        self.store = store
        self.manager = manager
        self.metrics = metrics
        self.now = now
        self.object_size_limit = object_size_limit
        self.flights = FlightTable()
        self.hot = HotTier(store, manager, metrics, now, self.spawn)
        self.uncacheable = Recent(HINT_SECONDS, now)
        """By request kind. These requests go to the origin as they are, and do not queue."""
        self.absent = Recent(ABSENT_SECONDS, now)
        """By URL id: nothing was stored a moment ago, so an uncacheable request need not look."""
        self.unshareable = Recent(HINT_SECONDS, now)
        """By request kind. Each of these needs its own validation, so they do not queue."""
        self.declined = Recent(HINT_SECONDS, now)
        """By URL id: large objects that the manager did not take, so a range does not fill them."""
        self.resting = Recent(RETRY_SECONDS, now)
        """By object id: stale objects that the origin was asked about a moment ago, in vain."""
        self.tasks: set[asyncio.Task[Any]] = set()
        """Work that belongs to no client."""

    def count_refusal(self, context: RequestContext, refusal: Refusal) -> None:
        self.metrics.not_cached.labels(context.publisher.name, refusal).inc()
        if refusal is not Refusal.METHOD:  # That says nothing about a GET.
            self.manager.note_refusal(context.id, refusal)

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = self.loop.create_task(work)
        self.tasks.add(task)
        task.add_done_callback(self._forget)
        return task

    def _forget(self, task: asyncio.Task[Any]) -> None:
        self.tasks.discard(task)
        if not task.cancelled() and (error := task.exception()):
            _log.error("A fetch failed unexpectedly", exc_info=error)
