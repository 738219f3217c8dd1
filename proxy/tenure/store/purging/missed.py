"""Keeps the purges that Redis missed, and replays them before anything is read from it again."""

import asyncio
import logging
from collections import Counter
from itertools import islice

from tenure.metrics.declarations import NO_PUBLISHER, Metrics
from tenure.store.errors import StoreUnavailableError
from tenure.store.fleet.membership import Membership
from tenure.store.ledger.shards import Shards
from tenure.store.purging.journal import Journal
from tenure.store.purging.purges import EVERY_PUBLISHER, Purge, PurgeKind, run_purges
from tenure.store.scripts import Script

_log = logging.getLogger(__name__)

BUDGET = 16 * 2**20
"""The bytes that missed purges may use.

Beyond that, the purges of a publisher that uses more than `SMALL_SHARE` are widened.
"""
SMALL_SHARE = 256 * 2**10

_FLAG = Script("flag_replay")
_BYTES_PER_PURGE = 200
_MOST_WIDENED = 100
_URLS_IN_A_STEP = 64
# If a worker dies while it replays, the others go without the cache for this long.
_REPLAY_MILLISECONDS = 30_000


class MissedPurges:
    def __init__(
        self,
        shards: Shards,
        membership: Membership,
        journal: Journal,
        metrics: Metrics,
        worker: bytes,
    ) -> None:
        self._shards = shards
        self._membership = membership
        self._journal = journal
        self._metrics = metrics
        self._worker = worker
        self._key = shards.keys.replaying
        self._purges: dict[Purge, None] = {}
        self._weights: Counter[str] = Counter()
        self._weight = 0
        self._widened: Counter[str] = Counter()
        self.pending = False
        """Whether Redis, or another worker's memory, may still lack one of them."""

    def __len__(self) -> int:
        return len(self._purges)

    def add(self, purge: Purge) -> asyncio.Future[None]:
        """The future is done once the purge would outlive this worker."""
        self.pending = True
        over_budget = self._weight >= BUDGET and self._weights[purge.publisher] >= SMALL_SHARE
        if over_budget and purge not in self._purges:
            purge = self._widen(purge)
        if purge in self._purges:
            return self._journal.append(None)
        self._purges[purge] = None
        weight = _BYTES_PER_PURGE + purge.size
        self._weights[purge.publisher] += weight
        self._weight += weight
        return self._journal.append(purge)

    async def replay(self) -> None:
        probe = self._shards.redis.probe
        while self.pending:
            while self._purges:
                await probe([_FLAG(self._shards.keys.fleet, self._worker, _REPLAY_MILLISECONDS)])
                await self._replay_some()
            await probe([("SREM", self._key, self._worker)])
            # Workers that never lost Redis still trust their copies, so they must be told.
            await self._membership.announce(None, wait=False)
            if not self._purges:
                self._journal.clear()
                self._weights.clear()
                self._widened.clear()
                self._weight, self.pending = 0, False

    async def check_others(self) -> None:
        """Raise `StoreUnavailableError` while another worker is replaying."""
        if (await self._shards.redis.probe([("EXISTS", self._key)]))[0]:
            raise StoreUnavailableError("another worker is doing the purges that Redis missed")

    def _widen(self, purge: Purge) -> Purge:
        """Widen a purge to its URL's path or folder.

        If there are too many such prefixes, widen it to the whole publisher.
        """
        name = purge.publisher
        wider = Purge(PurgeKind.PUBLISHER, name, soft=purge.soft)
        if purge.kind is PurgeKind.URL:
            end = purge.value.find(b"?") + 1 or purge.value.rfind(b"/") + 1
            prefix = Purge(PurgeKind.PREFIX, name, purge.value[:end], purge.soft)
            if prefix in self._purges or self._widened[name] < _MOST_WIDENED:
                wider = prefix
        if wider not in self._purges:
            self._widened[name] += 1
            label = NO_PUBLISHER if name == EVERY_PUBLISHER else name
            self._metrics.widened_purges.labels(label, wider.kind).inc()
            _log.warning(
                "Too many purges wait for Redis, so all of %s's objects%s will be purged",
                name,
                f" under {wider.value[:200]!r}" if wider.value else "",
            )
        return wider

    async def _replay_some(self) -> None:
        first = list(islice(self._purges, _URLS_IN_A_STEP))
        batch = [purge for purge in first if purge.kind is PurgeKind.URL] or first[:1]
        # They are removed first, so that an equal purge that arrives meanwhile is run again.
        for purge in batch:
            del self._purges[purge]
        try:
            await run_purges(self._shards, batch)
        except BaseException:
            self._purges.update(dict.fromkeys(batch))
            raise
