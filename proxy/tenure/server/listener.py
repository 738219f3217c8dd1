"""Listens on the ports that clients connect to, and enforces the time-outs of connections."""

import asyncio
import contextlib
import resource
import socket
from collections.abc import Callable, Coroutine, Sequence
from functools import partial
from time import monotonic
from typing import Any

from tenure.cache.exchange import Handler
from tenure.config.settings import Settings
from tenure.config.units import Address
from tenure.metrics.declarations import Metrics
from tenure.server.access_log import AccessLog
from tenure.server.http1.connection import ClientConnection, Http1Server
from tenure.server.http2.connection import Http2Connection
from tenure.server.net import tickets
from tenure.server.net.certificates import Certificates
from tenure.server.net.frontend import Frontend
from tenure.server.net.sockets import address_of, client_sockets, listen
from tenure.server.process.garbage import GarbageCollector

_BACKLOG = 4096
_ACCEPTS_IN_A_TURN = 128
_MOST_FILES = 2**20
_CHECKS_IN_A_TURN = 1000
_DRAIN_STEP = 0.01


class Listeners:
    """Binds a worker's ports, or takes the bound `sockets` that a supervisor gives it.

    `sockets` and `addresses` are in the order of `Settings.client_addresses`. Whoever gives a
    `ticket_key` must also rotate it.
    """

    def __init__(
        self,
        settings: Settings,
        handler: Handler,
        metrics: Metrics,
        *,
        sockets: Sequence[socket.socket] = (),
        ticket_key: bytes | None = None,
    ) -> None:
        self.addresses: list[Address] = []
        self._settings = settings
        self._frontend = Frontend(settings.clients, handler, metrics)
        self._frontend.http2 = Http2Connection
        self._http1 = Http1Server(self._frontend)
        self._sockets = sockets
        self._servers: list[asyncio.Server] = []
        self._stack = contextlib.ExitStack()
        self._rotates = ticket_key is None
        self._ticket_key = ticket_key or tickets.new_key()
        self._certificates: Certificates | None = None
        self._watcher: asyncio.Task[None] | None = None

    async def start(self) -> None:
        """Raises `StartupError`."""
        _allow_more_files()
        garbage = GarbageCollector()
        settings, stack = self._settings, self._stack
        try:
            self._load(settings)
            sockets = self._sockets or client_sockets(stack, settings)[0]
            for (path, _), bound in zip(settings.client_addresses, sockets, strict=True):
                await self._listen(bound, ".".join(path))
        except BaseException:
            await self.drain()
            raise
        stack.callback(asyncio.create_task(self._keep_sweeping(garbage)).cancel)
        if self._rotates:
            stack.callback(asyncio.create_task(tickets.keep_rotating(self.use_ticket_key)).cancel)

    def reconfigure(self, settings: Settings, handler: Handler) -> None:
        """Take new limits, trust, certificates and log. The ports and connections stay.

        Raises `StartupError`, and then nothing has changed.
        """
        self._load(settings)
        self._settings = settings
        self._frontend.configure(settings.clients, handler)
        self._http1.reconfigure()

    async def use_ticket_key(self, key: bytes) -> None:
        self._ticket_key = key
        self._offer_certificates()

    async def drain(self) -> None:
        """Take no more connections, let requests finish within the time allowed, and stop."""
        frontend = self._frontend
        frontend.begin_draining()
        while self._servers:
            self._servers.pop().close()
        self._stack.close()
        if self._watcher is not None:
            self._watcher.cancel()
        deadline = monotonic() + frontend.settings.drain_timeout
        await asyncio.sleep(0)  # A connection that has just been accepted is announced a turn late.
        while (frontend.connections or frontend.tasks) and monotonic() < deadline:
            await self._sweep()
            await asyncio.sleep(_DRAIN_STEP)
        for connection in list(frontend.connections):
            connection.reset()
        await asyncio.sleep(0)
        for task in frontend.tasks:
            task.cancel()
        await asyncio.gather(*frontend.tasks, return_exceptions=True)
        if (log := frontend.swap_access_log(None)) is not None:
            await asyncio.to_thread(log.close)

    def _load(self, settings: Settings) -> None:
        frontend = self._frontend
        certificates = Certificates(settings.tls, self._certificates) if settings.tls else None
        wanted = settings.access_log
        log = AccessLog(wanted, frontend.metrics.access_log_lost) if wanted else None
        if (old := frontend.swap_access_log(log)) is not None:
            # It writes its last lines first, and a slow disk must not hold up clients.
            frontend.loop.run_in_executor(None, old.close)
        if certificates is not None:
            if self._watcher is not None:
                self._watcher.cancel()
            self._certificates = certificates
            self._offer_certificates()
            self._watcher = asyncio.create_task(certificates.watch(self._offer_certificates))

    def _offer_certificates(self) -> None:
        if self._certificates is not None:
            context = self._certificates.context()
            tickets.set_key(context, self._ticket_key)
            self._frontend.use_certificates(context)

    async def _listen(self, bound: socket.socket, key: str) -> None:
        listen(bound, key, _BACKLOG)
        self.addresses.append(address_of(bound))
        accept = partial(
            self._accept, bound, partial(ClientConnection, self._http1, key != "listen")
        )
        loop = self._frontend.loop
        self._servers.append(await loop.create_server(accept, sock=bound, backlog=_BACKLOG))

    def _accept(
        self, bound: socket.socket, connect: Callable[[], ClientConnection]
    ) -> ClientConnection:
        """Take the waiting connections too.

        libuv accepts one in each turn of the loop, so under load the rest would wait for seconds.
        """
        with contextlib.suppress(OSError):
            for _ in range(_ACCEPTS_IN_A_TURN):
                adopting = self._frontend.loop.connect_accepted_socket(connect, bound.accept()[0])
                # It waits just once, for the next turn, so it is run without the cost of a task.
                adopting.send(None).add_done_callback(partial(_finish, adopting))
        return connect()

    async def _keep_sweeping(self, garbage: GarbageCollector) -> None:
        while True:
            limits = self._frontend.settings
            shortest = min(limits.head_timeout, limits.stall_timeout, limits.idle_timeout)
            await asyncio.sleep(min(0.5, max(shortest / 10, 0.01)))
            await self._sweep()
            garbage.collect()

    async def _sweep(self) -> None:
        frontend = self._frontend
        connections = list(frontend.connections)
        for start in range(0, len(connections), _CHECKS_IN_A_TURN):
            now = monotonic()
            for connection in connections[start : start + _CHECKS_IN_A_TURN]:
                if connection in frontend.connections:
                    connection.check(now)
            await asyncio.sleep(0)
        if frontend.access_log is not None:
            frontend.access_log.flush()


def _finish(adopting: Coroutine[Any, None, object], _: object) -> None:
    with contextlib.suppress(StopIteration, OSError):
        adopting.send(None)


def _allow_more_files() -> None:
    """The usual soft limit, 1,024, is far below the connections that a worker can hold."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _MOST_FILES if hard == resource.RLIM_INFINITY else min(hard, _MOST_FILES)
    if 0 <= soft < wanted:
        with contextlib.suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
