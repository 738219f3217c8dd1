"""Listens on the ports that clients connect to, and enforces the time-outs of connections."""

import asyncio
import contextlib
import errno
import resource
import socket
from collections.abc import Callable, Sequence
from functools import partial
from time import monotonic

from tenure.cache.exchange import Handler
from tenure.config.errors import StartupError
from tenure.config.settings import Settings
from tenure.config.units import Address
from tenure.metrics.declarations import Metrics
from tenure.server.access_log import AccessLog
from tenure.server.http1.connection import ClientConnection, Http1Server
from tenure.server.net.certificates import server_context
from tenure.server.net.frontend import Frontend
from tenure.server.process.garbage import tune_garbage_collector

_BACKLOG = 4096
_ACCEPTS_IN_A_TURN = 128
_MOST_FILES = 2**20
_CHECKS_IN_A_TURN = 1000
_DRAIN_STEP = 0.01
_ADVICE = {
    errno.EADDRINUSE: "Stop the program that has it, or choose another port.",
    errno.EACCES: "A port below 1024 needs root or CAP_NET_BIND_SERVICE.",
}


def bind(address: Address, key: str, *, reuse_port: bool = False) -> socket.socket:
    """Return a bound socket that is not listening yet. Errors name the config key `key`."""
    with contextlib.ExitStack() as undo:
        try:
            found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
            family, *_, socket_address = min(found, key=lambda each: each[0] != socket.AF_INET)
            bound = undo.enter_context(socket.socket(family))
            bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            if reuse_port:
                bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
            if address.host == "::":
                bound.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
            bound.bind(socket_address)
        except (OSError, UnicodeError) as error:
            raise _cannot_listen(address, key, error) from None
        undo.pop_all()
        return bound


def _cannot_listen(address: Address, key: str, error: Exception) -> StartupError:
    advice = _ADVICE.get(getattr(error, "errno", 0), "Choose an address of this machine.")
    cause = getattr(error, "strerror", None) or error
    return StartupError(f"{key}: cannot listen on {address} ({cause}). {advice}")


class Listeners:
    """Binds a worker's ports, or takes the bound `sockets` that a supervisor gives it.

    `sockets` and `addresses` have the plain port first, and then the HTTPS one if there is one.
    """

    def __init__(
        self,
        settings: Settings,
        handler: Handler,
        metrics: Metrics,
        *,
        sockets: Sequence[socket.socket] = (),
    ) -> None:
        self.addresses: list[Address] = []
        self._settings = settings
        self._frontend = Frontend(settings.clients, handler, metrics)
        self._http1 = Http1Server(self._frontend)
        self._sockets = sockets
        self._servers: list[asyncio.Server] = []
        self._sweeper: asyncio.Task[None] | None = None

    async def start(self) -> None:
        """Raises `StartupError`."""
        _allow_more_files()
        tune_garbage_collector()
        ports = [("listen", self._settings.listen)]
        if self._settings.tls is not None:
            ports.append(("tls.listen", self._settings.tls.listen))
        try:
            self._load(self._settings)
            for index, (key, address) in enumerate(ports):
                await self._listen(index, key, address)
        except BaseException:
            await self.drain()
            raise
        self._sweeper = asyncio.create_task(self._keep_sweeping())

    def reconfigure(self, settings: Settings, handler: Handler) -> None:
        """Take new limits, trust, certificates and log. The ports and connections stay.

        Raises `StartupError`, and then nothing has changed.
        """
        self._load(settings)
        self._settings = settings
        self._frontend.configure(settings.clients, handler)
        self._http1.reconfigure()

    async def drain(self) -> None:
        """Take no more connections, let requests finish within the time allowed, and stop."""
        frontend = self._frontend
        frontend.begin_draining()
        while self._servers:
            self._servers.pop().close()
        if self._sweeper is not None:
            self._sweeper.cancel()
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
        tls, wanted = server_context(settings.tls) if settings.tls else None, settings.access_log
        log = AccessLog(wanted, frontend.metrics.access_log_lost) if wanted else None
        if (old := frontend.swap_access_log(log)) is not None:
            # It writes its last lines first, and a slow disk must not hold up clients.
            frontend.loop.run_in_executor(None, old.close)
        if tls is not None:
            frontend.use_certificates(tls)

    async def _listen(self, index: int, key: str, address: Address) -> None:
        bound = self._sockets[index] if self._sockets else bind(address, key)
        try:
            bound.listen(_BACKLOG)
        except OSError as error:
            bound.close()
            raise _cannot_listen(address, key, error) from None
        bound.setblocking(False)
        self.addresses.append(Address(*bound.getsockname()[:2]))
        accept = partial(self._accept, bound, partial(ClientConnection, self._http1, index > 0))
        loop = self._frontend.loop
        self._servers.append(await loop.create_server(accept, sock=bound, backlog=_BACKLOG))

    def _accept(
        self, bound: socket.socket, connect: Callable[[], ClientConnection]
    ) -> ClientConnection:
        """Take the waiting connections too.

        libuv accepts one in each turn of the loop, so under load the rest would wait for seconds.
        """
        frontend = self._frontend
        with contextlib.suppress(OSError):
            for _ in range(_ACCEPTS_IN_A_TURN):
                task = frontend.loop.create_task(self._adopt(bound.accept()[0], connect))
                frontend.add_task(task)
                task.add_done_callback(frontend.remove_task)
        return connect()

    async def _adopt(
        self, accepted: socket.socket, connect: Callable[[], ClientConnection]
    ) -> None:
        try:
            await self._frontend.loop.connect_accepted_socket(connect, accepted)
        except OSError:
            accepted.close()

    async def _keep_sweeping(self) -> None:
        while True:
            limits = self._frontend.settings
            shortest = min(limits.head_timeout, limits.stall_timeout, limits.idle_timeout)
            await asyncio.sleep(min(0.5, max(shortest / 10, 0.01)))
            await self._sweep()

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


def _allow_more_files() -> None:
    """The usual soft limit, 1,024, is far below the connections that a worker can hold."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _MOST_FILES if hard == resource.RLIM_INFINITY else min(hard, _MOST_FILES)
    if 0 <= soft < wanted:
        with contextlib.suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
