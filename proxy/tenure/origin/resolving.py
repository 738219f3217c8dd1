"""Looks up and remembers the addresses of origins' host names.

The system's getaddrinfo does the work, so /etc/hosts and nsswitch.conf apply. It blocks, and cannot
be cancelled. So each lookup has its own daemon thread. A stuck lookup then blocks no thread pool,
and does not delay the exit of the process.
"""

import asyncio
import contextlib
import ipaddress
import logging
import math
import socket
import threading
from collections.abc import Callable
from itertools import chain, zip_longest
from time import monotonic
from weakref import WeakValueDictionary

Lookup = Callable[[str], list[str]]
"""Returns a name's addresses, best first. It may block, and raises `OSError`."""

RETRY_SECONDS = 1.0
"""The shortest time between lookups that failures cause."""

_STUCK_SECONDS = 5.0
_MOST_THREADS = 4
# A name that no longer exists is dropped after this time, as another server may get its address.
_DENIED_SECONDS = 30.0

_log = logging.getLogger(__name__)


def system_lookup(host: str) -> list[str]:
    """IPv6 and IPv4 addresses alternate in the result, as RFC 8305 section 4 asks."""
    by_family: dict[int, list[str]] = {}
    for family, _, _, _, address in socket.getaddrinfo(host, None, type=socket.SOCK_STREAM):
        zone = f"%{address[3]}" if len(address) == 4 and address[3] else ""
        by_family.setdefault(family, []).append(f"{address[0]}{zone}")
    in_turns = chain.from_iterable(zip_longest(*by_family.values()))
    return list(dict.fromkeys(filter(None, in_turns)))


class HostAddresses:
    """Keeps the addresses from a host's last successful lookup, and renews them."""

    def __init__(self, host: str, lookup: Lookup, clock: Callable[[], float]) -> None:
        self.addresses: list[str] = []
        self._host = host
        self._lookup = lookup
        self._clock = clock
        self._asked_at = self._answer_asked_at = -math.inf
        self._threads = 0
        self._answered: asyncio.Event | None = None
        """It exists only while a lookup is in progress, and is set when one ends."""
        self._error: Exception | None = None
        self._denied_at = math.inf
        with contextlib.suppress(ValueError):
            self.addresses, self._asked_at = [str(ipaddress.ip_address(host))], math.inf

    def refresh(self, max_age: float) -> None:
        """Begin a lookup, if the last one began more than `max_age` ago."""
        now = self._clock()
        age = now - self._asked_at
        if age < max_age or self._threads >= _MOST_THREADS:
            return
        if self._answered is not None and age < _STUCK_SECONDS:
            return
        self._asked_at = now
        self._answered = self._answered or asyncio.Event()
        self._threads += 1
        arguments = (asyncio.get_running_loop(), now)
        try:
            threading.Thread(target=self._look_up, args=arguments, daemon=True).start()
        except RuntimeError as error:  # The system has no thread to spare.
            self._finish(now, error)

    async def resolve(self, max_age: float, timeout: float) -> list[str]:
        """Raises `OSError`. The old addresses are used if a lookup takes over `timeout`."""
        self.refresh(max_age if self.addresses else min(max_age, RETRY_SECONDS))
        if self._answered is not None and not self.addresses:
            await self._answered.wait()
        elif self._answered is not None and (left := self._asked_at + timeout - self._clock()) > 0:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._answered.wait(), left)
        if not self.addresses:
            raise OSError(f"{self._host} has no address ({self._error})")
        return self.addresses

    def _look_up(self, loop: asyncio.AbstractEventLoop, asked_at: float) -> None:
        answer: list[str] | Exception
        try:
            answer = self._lookup(self._host)
        except Exception as error:
            answer = error
        with contextlib.suppress(RuntimeError):  # The loop has closed.
            loop.call_soon_threadsafe(self._finish, asked_at, answer)

    def _finish(self, asked_at: float, answer: list[str] | Exception) -> None:
        self._threads -= 1
        if asked_at < self._answer_asked_at:
            return
        if isinstance(answer, Exception):
            self._note_failure(answer)
        else:
            self.addresses, self._answer_asked_at = answer, asked_at
            self._error, self._denied_at = None, math.inf
        answered, self._answered = self._answered, None
        if answered is not None:
            answered.set()

    def _note_failure(self, error: Exception) -> None:
        if self.addresses and self._error is None:
            _log.warning("cannot look up %s (%s), so its last addresses serve", self._host, error)
        self._error = error.with_traceback(None)
        if isinstance(error, socket.gaierror) and error.errno == socket.EAI_NONAME:
            self._denied_at = min(self._denied_at, self._clock())
            if self._clock() - self._denied_at > _DENIED_SECONDS:
                self.addresses = []


class Resolver:
    """Holds a worker's known addresses. Its publishers share them, and reloads keep them."""

    def __init__(
        self, lookup: Lookup = system_lookup, clock: Callable[[], float] = monotonic
    ) -> None:
        self._lookup = lookup
        self._clock = clock
        self._names: WeakValueDictionary[str, HostAddresses] = WeakValueDictionary()

    def name(self, host: str) -> HostAddresses:
        return self._names.setdefault(host, HostAddresses(host, self._lookup, self._clock))
