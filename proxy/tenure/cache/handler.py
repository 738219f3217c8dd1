"""The entrance to the cache. It routes a request, and hands it to the flow or to the bypass."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping

from tenure.cache.body_filters import Filters
from tenure.cache.budgets import Budgets
from tenure.cache.deliver.errors import error_response
from tenure.cache.deliver.local import LocalAnswers
from tenure.cache.deliver.pacing import count_backlog
from tenure.cache.esi.assembler import Assembler
from tenure.cache.exchange import Exchange
from tenure.cache.fetch.background import BackgroundFetches
from tenure.cache.request.bypass import Bypass
from tenure.cache.request.context import Publisher, RequestContext
from tenure.cache.request.flow import RequestFlow
from tenure.cache.request.lookup import Lookup
from tenure.cache.request.purge_detection import PurgeDetector
from tenure.cache.services import Services
from tenure.config.settings import Settings
from tenure.manager.manager import Manager
from tenure.metrics.declarations import Metrics
from tenure.origin.pool import OriginPool
from tenure.rules import cache_status
from tenure.rules.messages import Request
from tenure.rules.path_readings import other_readings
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
        self._services = Services(store, manager, metrics, now)
        self._budgets = Budgets(metrics)
        self.hot = self._services.hot
        self.answer_at_once = self.hot.answer
        self._filters = Filters(
            self.hot, self.hot.large_bodies.track, manager.note_request, metrics
        )
        self._assembler = Assembler(self._services, self._route, self._serve)
        self._lookup = Lookup(self._services)
        self._background = BackgroundFetches(self._services)
        self._bypass = Bypass(self._services, self._publisher_of, self._publishers_on)
        store.on_purge(self._services.in_flight.on_purge)
        self.reconfigure(settings, origins)

    def reconfigure(self, settings: Settings, origins: Mapping[str, OriginPool]) -> None:
        """Requests under way keep the publisher, policy and origins that they began with."""
        self._router = settings.router()
        self._local = LocalAnswers(settings)
        self._purges = PurgeDetector(settings, self._router)
        resources = self._budgets.reconfigure(settings)
        self._publishers = {
            name: Publisher(
                name,
                each.class_name,
                each.caching.policies(),
                origins[name],
                resources[name],
                self._filters.for_one_publisher(),
                settings.cache.object_size_limit,
                self._local.error_pages[name],
            )
            for name, each in settings.publishers.items()
        }
        self.hot.reconfigure(settings.cache.hot_tier, self._publishers, self._purges.get_paths)

    @property
    def waiting(self) -> int:
        """How many requests are queued behind another's fetch."""
        every_url = self._services.in_flight.by_id.values()
        return sum(
            len(queue.waiting) for in_flight in every_url for queue in in_flight.queues.values()
        )

    async def handle(self, exchange: Exchange) -> None:
        request = exchange.request
        if self._purges.is_purge(request):
            await self._answer_purge(exchange)
            return
        if self._local.is_challenge(request):
            exchange.answer(await self._local.challenge(request))
            return
        publisher = self._publisher_of(request.host, request.target)
        if publisher is None:
            self._refuse(exchange, 404, "no publisher serves this host and path.", "no_publisher")
            return
        if self._is_ambiguous(request, publisher):
            self._refuse(exchange, 400, "this path can be read in two ways.", "ambiguous_path")
            return
        exchange.publisher = publisher.name
        if redirect := self._local.redirect(request, publisher.name):
            exchange.answer(redirect)
            return
        await self._assembler.serve(exchange, publisher)
        if exchange.backlog > exchange.uncounted_backlog:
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

    def _serve(self, exchange: Exchange, publisher: Publisher) -> Awaitable[None]:
        """The request is a client's, or one for an ESI fragment."""
        request = exchange.request
        if (edits := publisher.origins.edits) is not None:
            request = edits.for_cache(request)
        context = RequestContext(request, publisher, exchange.body is not None)
        if context.bypass:
            return self._bypass.answer(exchange, context, context.bypass)
        return RequestFlow(self._services, self._lookup, self._background, exchange, context).run()

    def _route(self, request: Request) -> Publisher | None:
        publisher = self._publisher_of(request.host, request.target)
        return None if publisher is None or self._is_ambiguous(request, publisher) else publisher

    def _is_ambiguous(self, request: Request, publisher: Publisher) -> bool:
        for reading in other_readings(request.target, keeping_dots=False):
            if self._publisher_of(request.host, reading) is not publisher:
                return True
        return False

    def _publisher_of(self, host: bytes, target: bytes) -> Publisher | None:
        name = self._router.route(host, target)
        return None if name is None else self._publishers[name]

    def _publishers_on(self, host: bytes) -> list[str]:
        return self._router.publishers_under(host, b"/")

    def _refuse(self, exchange: Exchange, code: int, explanation: str, detail: str) -> None:
        status, name = cache_status.generated(detail), exchange.publisher
        page = self._local.error_pages[name]
        exchange.answer(
            error_response(exchange.request, name, code, explanation, status, page=page)
        )
