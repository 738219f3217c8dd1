"""One whole proxy in one event loop: every part, started and stopped in order."""

import contextlib
import socket
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Self

from tenure.admin.app import AdminServer
from tenure.cache.handler import CacheHandler
from tenure.cache.keeper import Keeper
from tenure.cache.purging import Purger
from tenure.config.settings import Settings
from tenure.config.units import Address
from tenure.metrics.declarations import Metrics
from tenure.metrics.export import Snapshot
from tenure.origin.pool import OriginPool
from tenure.server.listener import Listeners
from tenure.store.embedded import redis_or_embedded
from tenure.store.store import Store


@dataclass(frozen=True, slots=True)
class Supervision:
    """What a worker that is one of several gets from the supervisor."""

    client_sockets: Sequence[socket.socket]
    admin_socket: socket.socket
    collect_metrics: Callable[[], Awaitable[Snapshot]]


class Worker:
    """Serves within `async with`, and drains on leaving it. `now` is the clock of freshness."""

    def __init__(
        self,
        settings: Settings,
        now: Callable[[], float] | None = None,
        supervision: Supervision | None = None,
    ) -> None:
        self.settings = settings
        self.metrics = Metrics(settings.publishers)
        self._now = now
        self._supervision = supervision
        self._serving = False
        self._stack = contextlib.AsyncExitStack()

    @property
    def address(self) -> Address:
        return self.listeners.addresses[0]

    @property
    def admin_address(self) -> Address:
        return self._admin.address

    async def __aenter__(self) -> Self:
        async with contextlib.AsyncExitStack() as stack:
            await self._start_cache(stack)
            await self._open_ports(stack)
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()

    async def stop_serving(self) -> None:
        """Let requests finish. The admin port stays open, and says that we are not ready."""
        self._serving = False
        await self.listeners.drain()
        await self.handler.close()

    async def _start_cache(self, stack: contextlib.AsyncExitStack) -> None:
        settings, metrics = self.settings, self.metrics
        self.origins = {
            name: OriginPool(name, publisher.origins, publisher.proxy, metrics)
            for name, publisher in settings.publishers.items()
        }
        redis = await stack.enter_async_context(redis_or_embedded(settings.redis))
        self.store = Store(redis, metrics)
        self.keeper = Keeper(settings, self.store, metrics)
        self._purger = Purger(settings, self.store, metrics)
        now = self._now or self.store.clock.now
        self.handler = CacheHandler(
            settings, self.store, self.keeper, self.origins, metrics, self._purger, now
        )
        await self.store.start()
        stack.push_async_callback(self.store.close)
        await self.keeper.start()
        stack.push_async_callback(self.keeper.close)
        for pool in self.origins.values():
            pool.start()
            stack.push_async_callback(pool.close)

    async def _open_ports(self, stack: contextlib.AsyncExitStack) -> None:
        shared = self._supervision
        self._admin = AdminServer(
            self.settings,
            self.store,
            self._purger,
            self.metrics,
            lambda: self._serving,
            shared.collect_metrics if shared else None,
        )
        self.listeners = Listeners(
            self.settings,
            self.handler,
            self.metrics,
            sockets=shared.client_sockets if shared else (),
        )
        await (self._admin.start(shared.admin_socket) if shared else self._admin.start())
        stack.push_async_callback(self._admin.close)
        await self.listeners.start()
        stack.push_async_callback(self.stop_serving)
        self._serving = True
