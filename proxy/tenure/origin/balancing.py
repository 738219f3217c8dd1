"""Which origin gets a request, and the queue when all are at their limit."""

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
    """An origin that it hands out has one more `busy`, until `Origin.release`."""

    def __init__(self, origins: Sequence[Origin], settings: ProxySettings) -> None:
        self._origins = list(origins)
        self._settings = settings
        self._queues: dict[frozenset[Origin], OrderedDict[asyncio.Future[Origin], int]] = {}
        """The numbers of waiting requests, by the origins that they cannot use."""
        self._numbers = count()
        for origin in origins:
            origin.on_room = self._serve_queue

    def take(self, tried: Collection[Origin]) -> Origin | None:
        """None if every suitable origin is at its limit."""
        origin = self._choose(tried)
        if origin is None:
            return None
        origin.busy += 1
        if not origin.healthy and (now := monotonic()) >= origin.next_trial:
            origin.next_trial = now + self._settings.health.interval
        if self._settings.balance != "first" and origin is not self._origins[-1]:
            self._origins.remove(origin)
            self._origins.append(origin)
        return origin

    async def wait(self, tried: Collection[Origin]) -> Origin:
        """Raises `OriginError` if the queue is full, or if the wait is too long."""
        if sum(map(len, self._queues.values())) >= self._settings.max_queue:
            raise OriginError(OriginFault.BUSY)
        turn: asyncio.Future[Origin] = asyncio.get_running_loop().create_future()
        excluded = frozenset(tried)
        self._queues.setdefault(excluded, OrderedDict())[turn] = next(self._numbers)
        try:
            async with asyncio.timeout(self._settings.response_timeout):
                return await turn
        except BaseException as error:
            self._leave(excluded, turn)
            if turn.done() and not turn.cancelled():
                turn.result().release()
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
        suitable = [each for each in untried if each.healthy or now >= each.next_trial] or untried
        free = (origin for origin in suitable if origin.busy < limit)
        if self._settings.balance == "least-busy":
            return min(free, key=lambda origin: origin.busy, default=None)
        return next(free, None)

    def _serve_queue(self) -> None:
        if not self._queues:
            return
        hopeful = dict(self._queues)
        while hopeful:
            excluded = min(hopeful, key=lambda each: next(iter(hopeful[each].values())))
            turn = next(iter(hopeful[excluded]))
            if not turn.done() and (origin := self.take(excluded)):
                turn.set_result(origin)
            if turn.done():
                self._leave(excluded, turn)
            if not (turn.done() and hopeful[excluded]):
                del hopeful[excluded]

    def _leave(self, excluded: frozenset[Origin], turn: asyncio.Future[Origin]) -> None:
        if (queue := self._queues.get(excluded)) is not None:
            queue.pop(turn, None)
            if not queue:
                del self._queues[excluded]
