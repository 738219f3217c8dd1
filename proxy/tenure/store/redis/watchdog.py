"""Decides when a Redis server, or one connection to it, has been silent for too long.

The time-out measures the server's silence while we listen, not how long a round trip takes. So a
busy worker, a slow network or a burst slows calls, but fails none. Silence is added up in short
steps. Each step adds no more than its planned length however late it comes, and the loop polls the
sockets between two steps. Any byte from the server, and any progress of a large request toward it,
starts the count again.

One timer watches all round trips, since a timer for each would cost as much as the trip.
"""

import asyncio
from collections.abc import Callable, Collection
from dataclasses import dataclass
from time import monotonic, thread_time

from tenure.store.errors import ConnectionLostError
from tenure.store.redis.connection import RedisConnection, Replies
from tenure.store.redis.local_process import LocalProcess

_LONGEST_STEP = 0.05
_FEWEST_STEPS = 10
# The kernel of a frozen server still acknowledges small requests, so only large ones count.
_LARGE_REQUEST = 16 * 1024
# While we wait for a CPU, a server on the same machine may wait for it too.
_STARVED_WEIGHT = 0.25
_RUNNABLE_WEIGHT = 0.05
# One silent connection to a server that answers on others gets this many time-outs.
_CONNECTION_TIMEOUTS = 4
# That limit is longer while large transfers on other connections may be filling the network.
_CONGESTED_WEIGHT = 0.1
# A request may wait in a relay's buffer, where its progress cannot be seen. So each request gets
# extra time, at this many bytes a second.
_SLOWEST_LINK = 32 * 1024


@dataclass(slots=True)
class _RoundTrip:
    pending: Replies
    unsent: int
    server_silence: float
    own_silence: float


class Watchdog:
    def __init__(
        self,
        connections: Collection[RedisConnection],
        timeout: float,
        ping: Callable[[], None],
        on_silence: Callable[[Exception], None],
    ) -> None:
        """`ping` is called to give a quiet server something to answer on another connection."""
        self._running = False
        self._process: LocalProcess | None = None
        self._connections = connections
        self._timeout = timeout
        self._ping = ping
        self._on_silence = on_silence
        self._step = min(_LONGEST_STEP, timeout / _FEWEST_STEPS)
        self._loop = asyncio.get_running_loop()
        self._trips: dict[RedisConnection, _RoundTrip] = {}
        self._last_time = self._last_cpu_time = 0.0

    def watch_process(self, process: LocalProcess | None) -> None:
        """Make allowance for the time in which this server process waits for a CPU."""
        self._process = process

    def start(self) -> None:
        """Start watching. The watchdog stops by itself when no round trip is under way."""
        if not self._running:
            self._running = True
            self._last_time, self._last_cpu_time = monotonic(), thread_time()
            self._loop.call_later(self._step, self._look)

    def _look(self) -> None:
        self._running = False
        earlier, self._trips = self._trips, {}
        waiting: list[tuple[RedisConnection, _RoundTrip]] = []
        alive = congested = False
        for connection in self._connections:
            heard, connection.heard = connection.heard, False
            alive |= heard
            if connection.pending is None:
                continue
            unsent = connection.unsent() if connection.request_size > _LARGE_REQUEST else 0
            trip = earlier.get(connection)
            if trip is None or trip.pending is not connection.pending:
                trip = _RoundTrip(connection.pending, unsent, -connection.held, -connection.held)
            elif heard or unsent < trip.unsent:
                alive = congested = True
                trip.unsent = unsent
                trip.server_silence = trip.own_silence = 0.0
            else:
                waiting.append((connection, trip))
            self._trips[connection] = trip
        if waiting:
            self._count_silence(waiting, alive, congested)
        # A connection that is logging in is about to begin its next round trip.
        if self._trips or not all(connection.idle_since for connection in self._connections):
            self.start()

    def _count_silence(
        self, waiting: list[tuple[RedisConnection, _RoundTrip]], alive: bool, congested: bool
    ) -> None:
        listened = self._time_listened()
        for _, trip in waiting:
            trip.own_silence += listened * (_CONGESTED_WEIGHT if congested else 1)
            trip.server_silence += listened
            if alive:
                trip.server_silence = min(trip.server_silence, 0.0)
        silence = max(trip.server_silence for _, trip in waiting)
        if silence >= self._timeout:
            self._on_silence(TimeoutError("it did not answer in time"))
            return
        if silence >= self._timeout / 4:
            self._ping()
        limit = self._timeout * _CONNECTION_TIMEOUTS
        for connection, trip in waiting:
            if trip.own_silence >= limit + connection.request_size / _SLOWEST_LINK:
                connection.fail(ConnectionLostError("it did not answer in time on one connection"))

    def _time_listened(self) -> float:
        """Return how much of the last step counts as the server's silence."""
        step = self._step
        elapsed, computing = monotonic() - self._last_time, thread_time() - self._last_cpu_time
        if self._process is not None and self._process.is_held_up(elapsed):
            return step * _RUNNABLE_WEIGHT
        if elapsed > 1.5 * step and computing < 0.8 * elapsed:
            return step * _STARVED_WEIGHT
        return step
