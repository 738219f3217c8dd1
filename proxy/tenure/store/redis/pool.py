"""A bounded pool of connections to one server process.

A round trip takes an idle connection, or waits in a queue for the next free one. A pool that has
lost its server stays closed, because a new pool must check which server is there now.
"""

import asyncio
from collections import deque
from collections.abc import Sequence
from time import monotonic
from typing import Any

from tenure.store.errors import ConnectionLostError, ReplyError, StoreUnavailableError
from tenure.store.redis.connection import RedisConnection, Replies
from tenure.store.redis.dialing import ConnectOptions, Endpoint, RedisDialer, ServerChangedError
from tenure.store.redis.resolving import RedisResolver
from tenure.store.redis.watchdog import Watchdog
from tenure.store.scripts import Command

FAILURES = (OSError, ReplyError, StoreUnavailableError)
"""The errors that a call to a server can raise."""

# Ordinary commands may carry large bodies. The other connections are kept for urgent ones.
_ORDINARY_CONNECTIONS = 32
_CONNECTIONS = 40
# A TLS handshake costs both ends far more than a round trip, and most callers need only wait.
_DIALS_AT_ONCE = 4
_PAUSE_AFTER_FAILED_DIAL = 0.25
# A firewall may drop an idle connection without telling either end.
_LONGEST_IDLE = 20.0
# These commands are sent again when their connection breaks, since they change nothing.
_READS = frozenset(
    ["GET", "MGET", "HGET", "HMGET", "ZMSCORE", "ZCOUNT", "EXISTS", "SCARD", "SENTINEL"]
)

_Queue = deque[tuple[Sequence[Command], Replies, float]]


class ServerPool:
    def __init__(self, dialer: RedisDialer) -> None:
        self.dialer = dialer
        self._loop = asyncio.get_running_loop()
        self._connections: set[RedisConnection] = set()
        self._idle: list[RedisConnection] = []
        self._busy_with_ordinary: set[RedisConnection] = set()
        self._dials: dict[RedisConnection, asyncio.Task[None]] = {}
        self._no_dial_until = 0.0
        self._urgent: _Queue = deque()
        self._ordinary: _Queue = deque()
        self._watchdog = Watchdog(self._connections, dialer.access.timeout, self._ping, self.close)
        self._pinging: Replies | None = None
        self._failure: Exception | None = None

    async def start(self) -> None:
        """Make the first connection, which finds out who the server is."""
        try:
            self._free(await self._connect(self._new_connection()))
        except BaseException:
            self.close()
            raise
        self._watchdog.watch_process(self.dialer.process)

    async def send(
        self, commands: Sequence[Command], urgent: bool = False, held: float = 0.0
    ) -> list[Any]:
        """Return a reply for each command. Redis may hold them for `held` seconds.

        `ConnectionLostError` means that they may have run, and that the server still answers.
        """
        try:
            return await self._submit(commands, urgent, held)
        except ConnectionLostError:
            # Whatever broke this connection may have broken the idle ones too.
            while self._idle:
                self._discard(self._idle.pop())
            if all(command[0] in _READS for command in commands):
                return await self._last_try(commands, urgent)
            await self._last_try([("PING",)], urgent=True)
            raise

    async def identify(self) -> bytes:
        identity_commands = self.dialer.identity_commands()
        try:
            replies = await self._submit(identity_commands, urgent=True)
        except ConnectionLostError:
            replies = await self._last_try(identity_commands, urgent=True)
        return self.dialer.verify(replies)

    def close(self, failure: Exception | None = None) -> None:
        if self._failure is not None:
            return
        failure = self._failure = failure or ConnectionError("the connection was given up")
        for queue in (self._urgent, self._ordinary):
            while queue:
                if not (pending := queue.popleft()[1]).done():
                    pending.set_exception(failure)
        for connection in list(self._connections):
            connection.fail(failure)
        for task in self._dials.values():
            task.cancel()

    async def _last_try(self, commands: Sequence[Command], urgent: bool) -> list[Any]:
        try:
            return await self._submit(commands, urgent)
        except ConnectionLostError as error:
            raise ConnectionError(str(error)) from None

    def _submit(self, commands: Sequence[Command], urgent: bool, held: float = 0.0) -> Replies:
        if self._failure is not None:
            raise ConnectionError(str(self._failure))
        pending: Replies = self._loop.create_future()
        (self._urgent if urgent else self._ordinary).append((commands, pending, held))
        self._dispatch()
        return pending

    def _dispatch(self) -> None:
        """Give waiting round trips the idle connections, and dial for those that are left."""
        ordinary = self._busy_with_ordinary
        while queue := self._urgent or (len(ordinary) < _ORDINARY_CONNECTIONS and self._ordinary):
            if queue[0][1].done():
                queue.popleft()
            elif (connection := self._take_idle()) is None:
                self._dial_more()
                return
            else:
                if queue is self._ordinary:
                    ordinary.add(connection)
                self._watchdog.start()
                commands, pending, held = queue.popleft()
                try:
                    connection.send(commands, pending, held)
                except (TypeError, ValueError) as error:  # An argument cannot be encoded.
                    pending.set_exception(error)
                    ordinary.discard(connection)
                    self._idle.append(connection)

    def _take_idle(self) -> RedisConnection | None:
        while self._idle:
            connection = self._idle.pop()
            if monotonic() - connection.idle_since < _LONGEST_IDLE and connection.is_reusable():
                return connection
            self._discard(connection)
        return None

    def _free(self, connection: RedisConnection) -> None:
        self._busy_with_ordinary.discard(connection)
        if connection.open:
            connection.idle_since = monotonic()
            self._idle.append(connection)
        else:
            self._connections.discard(connection)
            if connection in self._idle:
                self._idle.remove(connection)
        if self._urgent or self._ordinary:
            self._dispatch()

    def _discard(self, connection: RedisConnection) -> None:
        self._connections.discard(connection)
        connection.on_free = lambda _: None
        connection.connection_lost(None)

    def _dial_more(self) -> None:
        if monotonic() < self._no_dial_until and self._connections:
            return
        wanted = min(len(self._urgent) + len(self._ordinary), _DIALS_AT_ONCE)
        while len(self._dials) < wanted and len(self._connections) < _CONNECTIONS:
            connection = self._new_connection()
            self._dials[connection] = self._loop.create_task(self._add(connection))

    def _new_connection(self) -> RedisConnection:
        connection = RedisConnection()
        self._connections.add(connection)
        return connection

    async def _add(self, connection: RedisConnection) -> None:
        try:
            await self._connect(connection)
        except FAILURES as error:
            # Either end may be out of descriptors, while the connections that exist still work.
            self._no_dial_until = monotonic() + _PAUSE_AFTER_FAILED_DIAL
            if isinstance(error, ServerChangedError):
                self.close(error)
            elif not self._connections:
                self.close(ConnectionError(str(error)))
        finally:
            del self._dials[connection]
        self._free(connection)

    async def _connect(self, connection: RedisConnection) -> RedisConnection:
        self._watchdog.start()
        try:
            await self.dialer.dial(connection)
        except BaseException:
            self._discard(connection)
            raise
        connection.on_free = self._free
        return connection

    def _ping(self) -> None:
        started = self.dialer.identity is not None
        if started and (self._pinging is None or self._pinging.done()):
            self._pinging = self._submit([("PING",)], urgent=True)
            self._pinging.add_done_callback(lambda pending: pending.exception())


async def open_pool(
    access: ConnectOptions, resolver: RedisResolver, node: Endpoint | str
) -> ServerPool:
    """Connect to a Unix socket, or to the first address of a host that answers."""
    if isinstance(node, str):
        dialers = [RedisDialer(access, node)]
    else:
        host, port = node
        dialers = [
            RedisDialer(access, (each, port), host) for each in await resolver.addresses(host)
        ]
    while True:
        pool = ServerPool(dialers.pop(0))
        try:
            await pool.start()
        except OSError:
            if not dialers:
                raise
        else:
            return pool
