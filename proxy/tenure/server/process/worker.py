"""A worker is a whole proxy in one event loop. It starts and stops every part in order."""

import contextlib
import socket
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

from tenure.admin.app import AdminServer
from tenure.admin.node import Activity, Node, NodeActivity, ReloadReport
from tenure.admin.parts import Parts
from tenure.admin.recorder import Recorder
from tenure.cache.handler import CacheHandler
from tenure.config.settings import Settings
from tenure.config.units import Address
from tenure.insight.explain import Explainer
from tenure.manager.manager import Manager
from tenure.manager.overrides import Overrider
from tenure.metrics import snapshots
from tenure.metrics.declarations import Metrics
from tenure.purge.purger import Purger
from tenure.server.listener import Listeners
from tenure.server.process.origin_pools import OriginPools
from tenure.server.process.reloader import Load, Reloader
from tenure.store.embedded import redis_or_embedded
from tenure.store.purging.sibling_log import SiblingLog
from tenure.store.store import Store


@dataclass(frozen=True, slots=True)
class Supervision:
    """The things that a supervisor gives to each of its workers."""

    client_sockets: Sequence[socket.socket]
    admin_socket: socket.socket
    node: Node
    siblings: SiblingLog
    ticket_key: bytes


class Worker:
    """Serves within `async with`, and drains on leaving it.

    `now` is the clock of freshness, and `load` reads the config again for a reload.
    """

    def __init__(
        self,
        settings: Settings,
        now: Callable[[], float] | None = None,
        supervision: Supervision | None = None,
        load: Load | None = None,
    ) -> None:
        self.settings = settings
        self.metrics = Metrics(settings.publishers)
        self._now = now
        self._supervision = supervision
        self._pools = OriginPools(self.metrics)
        self._reloader = Reloader(settings, load, self.apply, self.metrics)
        self._serving = False
        self._stack = contextlib.AsyncExitStack()

    @property
    def addresses(self) -> list[Address]:
        return self.listeners.addresses

    @property
    def address(self) -> Address:
        return self.addresses[0]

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

    async def reload(self) -> ReloadReport:
        return await self._reloader.reload()

    async def apply(self, settings: Settings) -> list[str]:
        """Serve by these settings from now on, and return any warnings.

        Raises `StartupError`, and then nothing has changed.
        """
        try:
            pools = self._pools.prepare(settings)
            self.listeners.reconfigure(settings, self.handler)
        except BaseException:
            self._pools.reset_health_gauges()
            raise
        self._pools.switch_to(settings, pools)
        self.handler.reconfigure(settings, pools)
        self._purger.reconfigure(settings)
        self._admin.reconfigure(settings)
        self.settings = settings
        await self.overrider.reconfigure(settings)
        self.metrics.follow(settings.publishers)
        return self.overrider.warnings

    async def snapshot(self) -> snapshots.Snapshot:
        self.manager.gauges.show_guarantees()
        return snapshots.snapshot(self.metrics)

    def activity(self) -> Activity:
        origins = {
            name: [(each.url, each.healthy) for each in pool.health()]
            for name, pool in self._pools.current.items()
        }
        return Activity(self._recorder.rates(), origins)

    async def _activity_of_one(self) -> NodeActivity:
        return NodeActivity([self.activity()], self._reloader.last)

    async def _start_cache(self, stack: contextlib.AsyncExitStack) -> None:
        settings, metrics = self.settings, self.metrics
        pools = self._pools.prepare(settings)
        redis = await stack.enter_async_context(redis_or_embedded(settings.redis))
        state_file, shared = settings.admin.state_file, self._supervision
        self.store = store = Store(
            redis,
            metrics,
            state_folder=state_file.parent if state_file else None,
            siblings=shared.siblings if shared else None,
        )
        self.manager = manager = Manager(settings, store, metrics)
        self.overrider = Overrider(settings, store, manager, metrics)
        self._purger = Purger(settings, store, metrics)
        now = self._now or store.clock.now
        self.handler = CacheHandler(
            settings, store, manager, pools, metrics, self._purger.answer, now
        )
        self._explainer = Explainer(store, manager, self.overrider, now)
        self._recorder = Recorder(manager, metrics)
        await store.start()
        stack.push_async_callback(store.close)
        # Overrides start first, or a tick would drop their guarantees from the fleet's state.
        await self.overrider.start()
        stack.push_async_callback(self.overrider.close)
        await manager.start()
        stack.push_async_callback(manager.close)
        self._recorder.start()
        stack.callback(self._recorder.close)
        self._pools.switch_to(settings, pools)
        stack.push_async_callback(self._pools.close)

    async def _open_ports(self, stack: contextlib.AsyncExitStack) -> None:
        shared = self._supervision
        parts = Parts(
            store=self.store,
            manager=self.manager,
            purger=self._purger,
            overrider=self.overrider,
            explainer=self._explainer,
            recorder=self._recorder,
            node=shared.node if shared else Node(self.snapshot, self._activity_of_one, self.reload),
            ready=lambda: self._serving,
        )
        self._admin = AdminServer(self.settings, parts)
        self.listeners = Listeners(
            self.settings,
            self.handler,
            self.metrics,
            sockets=shared.client_sockets if shared else (),
            ticket_key=shared.ticket_key if shared else None,
        )
        await self._admin.start(shared.admin_socket if shared else None)
        stack.push_async_callback(self._admin.close)
        await self.listeners.start()
        stack.push_async_callback(self.stop_serving)
        self._serving = True
