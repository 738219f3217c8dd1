"""Sends commands in one round trip, under a deadline.

redis-py finds the server and its credentials. Only on a cluster does it carry the commands too,
because it knows the slots. So use no command whose reply it would reshape.
"""

import asyncio
import math
from collections.abc import Sequence
from time import monotonic
from typing import Any

from redis import exceptions
from redis.asyncio import ConnectionPool, RedisCluster, SentinelConnectionPool
from redis.asyncio.connection import Connection, SSLConnection, UnixDomainSocketConnection

from tenure.store.client import Client
from tenure.store.scripts import Command
from tenure.store.wire import Wire

# If our own loop was stalled, the reply may be waiting unread when the deadline passes.
_GRACE = 0.05
# A firewall may drop a quiet connection without a word, which would look like an outage.
_LONGEST_IDLE = 20.0
# A burst of TLS handshakes would outlast the time-out, and most callers need only wait their turn.
_DIALS_AT_ONCE = 4


class ClusterPipe:
    def __init__(self, client: RedisCluster) -> None:
        self._client = client

    async def send(self, commands: Sequence[Command], timeout: float) -> list[Any]:
        pipeline = self._client.pipeline(transaction=False)
        for command in commands:
            pipeline.execute_command(*command)
        loop = asyncio.get_running_loop()
        async with asyncio.timeout(None) as deadline:
            timer = loop.call_later(timeout, lambda: deadline.reschedule(loop.time() + _GRACE))
            try:
                replies: list[Any] = await pipeline.execute(raise_on_error=False)
            finally:
                timer.cancel()
        return replies

    def close(self) -> None:
        """The client has the connections."""


class ServerPipe:
    """One timer watches all round trips, since a timer for each would cost as much as the trip."""

    def __init__(self, pool: ConnectionPool) -> None:
        self._pool = pool
        self._loop = asyncio.get_running_loop()
        self._wires: set[Wire] = set()
        self._idle: list[Wire] = []
        self._dials = asyncio.Semaphore(_DIALS_AT_ONCE)
        self._primary: tuple[str, int] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._next_look = math.inf
        self._closed = False

    async def send(self, commands: Sequence[Command], timeout: float) -> list[Any]:
        now = monotonic()
        if (wire := self._take_idle(now)) is None:
            async with asyncio.timeout(timeout + _GRACE), self._dials:
                wire = self._take_idle(monotonic()) or await self._connect()
        outcome = wire.send(commands)
        wire.deadline = now + timeout
        if wire.deadline < self._next_look:
            self._look_at(wire.deadline, ())
        return await outcome

    def close(self) -> None:
        self._closed = True
        if self._timer is not None:
            self._timer.cancel()
        while self._wires:
            self._wires.pop().fail(exceptions.ConnectionError("the connection was given up"))

    def _take_idle(self, now: float) -> Wire | None:
        while self._idle:
            wire = self._idle.pop()
            if wire.open and now - wire.idle_since < _LONGEST_IDLE:
                return wire
            wire.connection_lost(None)
        return None

    def _keep(self, wire: Wire) -> None:
        wire.idle_since = monotonic()
        self._idle.append(wire)

    async def _connect(self) -> Wire:
        details = self._pool.make_connection()  # type: ignore[no-untyped-call]
        wire = await self._dial(details)
        try:
            await _log_in(wire, details)
            if self._closed:
                raise exceptions.ConnectionError("the connection was given up")
        except BaseException:
            wire.connection_lost(None)
            raise
        wire.on_idle = self._keep
        self._wires.add(wire)
        return wire

    async def _dial(self, details: Connection | UnixDomainSocketConnection) -> Wire:
        if isinstance(details, UnixDomainSocketConnection):
            return (await self._loop.create_unix_connection(Wire, details.path))[1]
        address = details.host, details.port
        if isinstance(self._pool, SentinelConnectionPool):
            address = await self._pool.get_master_address()  # type: ignore[no-untyped-call]
            self._primary = self._primary or address
            if address != self._primary:  # The other connections lead to the old one.
                raise exceptions.ConnectionError("the Sentinels name another primary")
        tls = details.ssl_context.get() if isinstance(details, SSLConnection) else None
        return (await self._loop.create_connection(Wire, *address, ssl=tls))[1]

    def _look_at(self, moment: float, overdue: Sequence[tuple[Wire, float]]) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._next_look = moment
        self._timer = self._loop.call_later(moment - monotonic(), self._look, overdue)

    def _look(self, overdue: Sequence[tuple[Wire, float]]) -> None:
        for wire, deadline in overdue:
            if wire.deadline == deadline:
                wire.fail(TimeoutError())
        now, self._next_look = monotonic(), math.inf
        self._wires = {wire for wire in self._wires if wire.open}
        if overdue := [(wire, wire.deadline) for wire in self._wires if wire.deadline <= now]:
            self._look_at(now + _GRACE, overdue)
        elif (soonest := min((wire.deadline for wire in self._wires), default=math.inf)) < math.inf:
            self._look_at(soonest, ())


async def _log_in(wire: Wire, details: Connection) -> None:
    commands: list[Command] = []
    if details.username:
        commands.append(("AUTH", details.username, details.password or ""))
    elif details.password:
        commands.append(("AUTH", details.password))
    if details.client_name:
        commands.append(("CLIENT", "SETNAME", details.client_name))
    if details.db:
        commands.append(("SELECT", details.db))
    for reply in await wire.send(commands) if commands else ():
        if isinstance(reply, Exception):
            raise exceptions.ConnectionError(str(reply))


Pipe = ClusterPipe | ServerPipe


def open_pipe(client: Client) -> Pipe:
    if isinstance(client, RedisCluster):
        return ClusterPipe(client)
    return ServerPipe(client.connection_pool)
