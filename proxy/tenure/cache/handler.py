"""The cache, as a client connection sees it."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping

from tenure.cache.budgets import Budgets, Charge, Metered
from tenure.cache.deliver.delivery import send_error, send_overloaded
from tenure.cache.deliver.pacing import count_backlog
from tenure.cache.exchange import Exchange
from tenure.cache.request.bypass import Bypass
from tenure.cache.request.context import Publisher, RequestContext
from tenure.cache.request.flow import RequestFlow, refuse_only_if_cached
from tenure.cache.request.lookup import Lookup
from tenure.cache.services import Services
from tenure.config.settings import Settings
from tenure.manager.manager import Manager
from tenure.metrics.declarations import Metrics
from tenure.origin.pool import OriginPool
from tenure.rules import cache_status
from tenure.rules.results import Refusal
from tenure.rules.spellings import other_readings
from tenure.rules.storing import reason_to_bypass
from tenure.store.store import Store

_CLOSING_SECONDS = 1.0


class CacheHandler:
    def __init__(
        self,
        settings: Settings,
        store: Store,
        manager: Manager,
        origins: Mapping[str, OriginPool],
        metrics: Metrics,
        answer_purge: Callable[[Exchange], Awaitable[None]],
        now: Callable[[], float],
    ) -> None:
        self._answer_purge = answer_purge
        self._services = Services(store, manager, metrics, now, settings.cache.object_size_limit)
        self._budgets = Budgets(metrics)
        self.hot = self._services.hot
        self.answer_at_once = self.hot.answer
        self._lookup = Lookup(self._services)
        self._bypass = Bypass(self._services, self._publisher_of)
        store.on_purge(self._services.flights.on_purge)
        self.reconfigure(settings, origins)

    def reconfigure(self, settings: Settings, origins: Mapping[str, OriginPool]) -> None:
        """Requests under way keep the publisher, policy and origins that they began with."""
        self._router = settings.router()
        resources = self._budgets.reconfigure(settings)
        self._publishers = {
            name: Publisher(
                name, each.class_name, each.caching.policies(), origins[name], resources[name]
            )
            for name, each in settings.publishers.items()
        }
        self._services.object_size_limit = settings.cache.object_size_limit
        self.hot.reconfigure(settings.cache.hot_tier, self._publishers)
        self.repeats = self.hot.index.repeats.by_key if settings.cache.hot_tier else None

    @property
    def waiting(self) -> int:
        """How many requests are queued behind another's fetch."""
        every_url = self._services.flights.by_id.values()
        return sum(len(queue.waiting) for flights in every_url for queue in flights.queues.values())

    async def handle(self, exchange: Exchange) -> None:
        request = exchange.request
        if request.method == b"PURGE":
            await self._answer_purge(exchange)
            return
        publisher = self._publisher_of(request.host, request.target)
        if publisher is None:
            status = cache_status.generated("no_publisher")
            await send_error(exchange, 404, "no publisher serves this host and path.", status)
            return
        for reading in other_readings(request.target, keeping_dots=False):
            if self._publisher_of(request.host, reading) is not publisher:
                status = cache_status.generated("ambiguous_path")
                await send_error(exchange, 400, "this path can be read in two ways.", status)
                return
        exchange.publisher = publisher.name
        context = RequestContext(request, publisher)
        refusal = reason_to_bypass(
            request, context.directives, exchange.body is not None, context.policy
        )
        if refusal is None:
            await RequestFlow(self._services, self._lookup, exchange, context).run()
        elif context.directives.only_if_cached and refusal is not Refusal.METHOD:
            await refuse_only_if_cached(exchange)
        else:
            await self._pass(exchange, context, refusal)
        await count_backlog(exchange, publisher.resources)

    async def settle(self, timeout: float | None = None) -> None:
        """Wait for the fetches that have outlived their clients."""
        try:
            async with asyncio.timeout(timeout):
                while self._services.tasks:
                    await asyncio.wait(self._services.tasks)
        except TimeoutError:
            return

    async def close(self) -> None:
        """Give the last responses a moment to reach the store, and drop the rest."""
        await self.settle(_CLOSING_SECONDS)
        while self._services.tasks:
            for task in self._services.tasks:
                task.cancel()
            await asyncio.wait(self._services.tasks)
        self._budgets.clock.stop()

    async def _pass(self, exchange: Exchange, context: RequestContext, refusal: Refusal) -> None:
        resources = context.publisher.resources
        if budget := resources.exhausted():
            await send_overloaded(exchange, context, budget)
            return
        resources.requests.add(1)
        upload = exchange.body if isinstance(exchange.body, Metered) else None
        if upload is not None:
            upload.meter(Charge(resources.memory))
        try:
            await self._bypass.answer(exchange, context, refusal)
        finally:
            resources.requests.add(-1)
            if upload is not None:
                upload.meter(None)

    def _publisher_of(self, host: bytes, target: bytes) -> Publisher | None:
        name = self._router.route(host, target)
        return None if name is None else self._publishers[name]
