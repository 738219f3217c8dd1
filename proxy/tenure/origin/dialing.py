"""Opens connections to one origin, racing its addresses (Happy Eyeballs, RFC 8305).

aiohappyeyeballs is not used. It connects with `sock_connect`, which in uvloop passes even a numeric
address through the shared lookup threads, and its race ends before the TLS handshake.
"""

import asyncio
import math
import socket
import ssl
from time import monotonic

from tenure.config.origin import OriginUrl, ProxySettings
from tenure.origin.connection import OriginConnection
from tenure.origin.read_buffer import ReadBuffer
from tenure.origin.resolving import RETRY_SECONDS, HostAddresses
from tenure.tls import TlsSession

_HEAD_START, _HEAD_START_WITH_TLS = 0.25, 0.5
_LOOKUP_WAIT_SECONDS = 0.5
_DEMOTED_SECONDS = 30.0
_FIRST_PAUSE, _LONGEST_PAUSE = 0.002, 0.1

_Attempts = dict[asyncio.Task[OriginConnection], str]


class OriginDialer:
    def __init__(
        self,
        url: OriginUrl,
        settings: ProxySettings,
        tls: ssl.SSLContext | None,
        name: HostAddresses,
        buffer: ReadBuffer,
    ) -> None:
        self._name = name
        self._buffer = buffer
        self._port = url.port
        self._tls = tls if url.scheme == "https" else None
        self._server_name = settings.tls.server_name or url.host
        self._max_age = settings.resolve_interval
        most = settings.connect_timeout / 4
        self._lookup_wait = min(_LOOKUP_WAIT_SECONDS, most)
        self._head_start = min(_HEAD_START if self._tls is None else _HEAD_START_WITH_TLS, most)
        self._demoted_until: dict[str, float] = {}

    def is_current(self, connection: OriginConnection) -> bool:
        """Whether the origin's name still leads to this connection's address."""
        self._name.refresh(self._max_age)
        return connection.address in self._name.addresses

    async def dial(self) -> OriginConnection:
        """Raises `OSError`, or its subclass `ssl.SSLError`. The caller limits the time."""
        addresses = await self._name.resolve(self._max_age, self._lookup_wait)
        try:
            return await self._race(addresses)
        except OSError:
            # The origin may have moved since the last lookup.
            latest = await self._name.resolve(RETRY_SECONDS, self._lookup_wait)
            if not (new := [each for each in latest if each not in addresses]):
                raise
        return await self._race(new)

    async def _race(self, addresses: list[str]) -> OriginConnection:
        if len(addresses) == 1:
            return await self._open(addresses[0])
        now = monotonic()
        demoted = {each: until for each, until in self._demoted_until.items() if until > now}
        self._demoted_until = demoted
        untried = sorted(addresses, key=lambda each: demoted.get(each, -math.inf))
        attempts: _Attempts = {}
        winner = None
        try:
            winner = await self._first_to_open(untried, attempts)
            return winner.result()
        finally:
            for attempt, address in attempts.items():
                if attempt is winner:
                    self._demoted_until.pop(address, None)
                    continue
                self._demoted_until[address] = now + _DEMOTED_SECONDS
                attempt.cancel()
                attempt.add_done_callback(_discard)

    async def _first_to_open(
        self, untried: list[str], attempts: _Attempts
    ) -> asyncio.Task[OriginConnection]:
        """If all fail, the first attempt is returned, for its error."""
        running: set[asyncio.Task[OriginConnection]] = set()
        while untried or running:
            if untried:
                address = untried.pop(0)
                attempt = asyncio.create_task(self._open(address))
                attempts[attempt] = address
                running.add(attempt)
            timeout = self._head_start if untried else None
            done, running = await asyncio.wait(
                running, timeout=timeout, return_when=asyncio.FIRST_COMPLETED
            )
            for attempt in done:
                if attempt.exception() is None:
                    return attempt
        return next(iter(attempts))

    async def _open(self, address: str) -> OriginConnection:
        session = None if self._tls is None else TlsSession(self._tls, self._server_name)
        _, connection = await asyncio.get_running_loop().create_connection(
            lambda: OriginConnection(address, session, self._buffer), address, self._port
        )
        try:
            await connection.start_tls()
        except BaseException:
            connection.abort()
            raise
        return connection


class UnixDialer:
    def __init__(self, path: str, buffer: ReadBuffer) -> None:
        self._path = path
        self._buffer = buffer

    def is_current(self, connection: OriginConnection) -> bool:
        return True

    async def dial(self) -> OriginConnection:
        """Raises `OSError`. The caller limits the time."""
        with socket.socket(socket.AF_UNIX) as end:
            end.setblocking(False)
            pause = _FIRST_PAUSE
            while True:
                try:
                    end.connect(self._path)
                    break
                except BlockingIOError:  # Unlike TCP, it does not wait while the backlog is full.
                    await asyncio.sleep(pause)
                    pause = min(pause * 2, _LONGEST_PAUSE)
            connected = socket.socket(fileno=end.detach())
        _, connection = await asyncio.get_running_loop().create_unix_connection(
            lambda: OriginConnection(self._path, None, self._buffer), sock=connected
        )
        return connection


def _discard(attempt: asyncio.Task[OriginConnection]) -> None:
    if not attempt.cancelled() and attempt.exception() is None:
        attempt.result().abort()
