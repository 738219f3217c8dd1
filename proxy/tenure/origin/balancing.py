"""Chooses the origin for a request, and queues the request while all are at their limit."""

import asyncio
from collections import OrderedDict
from collections.abc import Collection, Sequence
from itertools import count
from time import monotonic

from tenure.config.origin import ProxySettings
from tenure.origin.origin import Origin
from tenure.origin.reply import OriginError
from tenure.rules.faults import OriginFault


class Balancer:
    """The caller must `release` each origin that `take` or `wait` returns."""

    def __init__(self, origins: Sequence[Origin], settings: ProxySettings) -> None:
        self._origins = list(origins)
        self._settings = settings
        self._queues: dict[frozenset[Origin], OrderedDict[asyncio.Future[Origin], int]] = {}
        """Waiting requests and their order of arrival, grouped by the origins they cannot use."""
        self._numbers = count()
        for origin in origins:
            origin.call_when_available(self._serve_queue)

    def take(self, tried: Collection[Origin]) -> Origin | None:
        """Return None if every suitable origin is at its limit."""
        origin = self._choose(tried)
        if origin is None:
            return None
        origin.acquire()
        if self._settings.balance != "first" and origin is not self._origins[-1]:
            self._origins.remove(origin)
            self._origins.append(origin)
        return origin

    async def wait(self, tried: Collection[Origin]) -> Origin:
        """Raises `OriginError` if the queue is full, or if the wait is too long."""
        if sum(map(len, self._queues.values())) >= self._settings.max_queue:
            raise OriginError(OriginFault.BUSY)
        waiter: asyncio.Future[Origin] = asyncio.get_running_loop().create_future()
        excluded = frozenset(tried)
        self._queues.setdefault(excluded, OrderedDict())[waiter] = next(self._numbers)
        try:
            async with asyncio.timeout(self._settings.response_timeout):
                return await waiter
        except BaseException as error:
            self._leave(excluded, waiter)
            if waiter.done() and not waiter.cancelled():
                waiter.result().release()
            if isinstance(error, TimeoutError):
                raise OriginError(OriginFault.BUSY) from None
            raise

    def _choose(self, tried: Collection[Origin]) -> Origin | None:
        limit = self._settings.max_connections
        if len(self._origins) == 1:
            return self._origins[0] if self._origins[0].busy < limit else None
        now = monotonic()
        untried = [origin for origin in self._origins if origin not in tried]
        # When all look down, trying one can only be better than a certain error.
        suitable = [each for each in untried if each.is_usable(now)] or untried
        free = (origin for origin in suitable if origin.busy < limit)
        if self._settings.balance == "least-busy":
            return min(free, key=lambda origin: origin.busy, default=None)
        return next(free, None)

    def _serve_queue(self) -> None:
        if not self._queues:
            return
        candidates = dict(self._queues)
        while candidates:
            excluded = min(candidates, key=lambda each: next(iter(candidates[each].values())))
            waiter = next(iter(candidates[excluded]))
            if not waiter.done() and (origin := self.take(excluded)):
                waiter.set_result(origin)
            if waiter.done():
                self._leave(excluded, waiter)
            if not (waiter.done() and candidates[excluded]):
                del candidates[excluded]

    def _leave(self, excluded: frozenset[Origin], waiter: asyncio.Future[Origin]) -> None:
        if (queue := self._queues.get(excluded)) is not None:
            queue.pop(waiter, None)
            if not queue:
                del self._queues[excluded]
