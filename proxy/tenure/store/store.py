"""The store as a request sees it: look up, lock, purge."""

import asyncio
import math
import os
from collections.abc import Callable
from pathlib import Path

from tenure.config.store import RedisSettings
from tenure.metrics.declarations import Metrics
from tenure.store.bodies import BodyStore
from tenure.store.embedded import EmbeddedSettings
from tenure.store.fetch_locks import FetchLock, FetchLocks
from tenure.store.fleet.clock import FleetClock
from tenure.store.fleet.heartbeat import Heartbeat
from tenure.store.fleet.leadership import Leadership
from tenure.store.fleet.membership import Listener, Membership
from tenure.store.keys import Keys
from tenure.store.ledger.ledger import Ledger
from tenure.store.ledger.shards import Shards
from tenure.store.lookups import Found, Lookups
from tenure.store.objects import StoredObject
from tenure.store.purging.fencing import Fences
from tenure.store.purging.journal import Journal, journal_folder
from tenure.store.purging.missed import MissedPurges
from tenure.store.purging.purges import Purge
from tenure.store.purging.recovery import Recovery
from tenure.store.purging.runner import PurgeRunner
from tenure.store.purging.sibling_log import SiblingLog
from tenure.store.purging.siblings import SiblingPurges
from tenure.store.redis.client import RedisClient


class Store:
    """Every coroutine may raise `StoreUnavailableError`."""

    def __init__(
        self,
        settings: RedisSettings,
        metrics: Metrics,
        now: Callable[[], float] | None = None,
        *,
        state_folder: Path | None = None,
        siblings: SiblingLog | None = None,
    ) -> None:
        worker = os.urandom(8).hex().encode()
        self.clock = FleetClock()
        self._keys = Keys(settings.prefix)
        self._redis = RedisClient(settings, metrics, self._on_outage)
        shards = Shards(self._redis, self._keys, now or self.clock.now)
        self.ledger = Ledger(shards)
        self.bodies = BodyStore(self.ledger)
        self.leadership = Leadership(self._redis, self._keys, worker)
        self.membership = membership = Membership(self._redis, self._keys, self.clock, worker)
        self.fences = Fences(shards, metrics, membership.distrust_copies)
        # Every purge of an embedded store is made on this node, so no outage can hide one.
        embedded = isinstance(settings, EmbeddedSettings)
        self.outage_grace = math.inf if embedded else settings.outage_grace
        """How long after its last check a copy may be served while Redis is unavailable."""
        self._local_workers = 1 if siblings is None else siblings.workers
        self._locks = FetchLocks(shards, worker)
        self._lookups = Lookups(self._redis, self._keys, self.ledger, self.fences, metrics)
        journal = Journal(journal_folder(settings, state_folder), worker)
        missed = MissedPurges(shards, membership, journal, metrics, worker)
        recovery = Recovery(membership, self.fences, journal, missed)
        self._siblings = SiblingPurges(siblings, membership, missed, recovery)
        self._heartbeat = Heartbeat(
            settings,
            redis=self._redis,
            membership=membership,
            fences=self.fences,
            locks=self._locks,
            journal=journal,
            missed=missed,
            recovery=recovery,
            siblings=self._siblings,
        )
        self._purges = PurgeRunner(
            settings,
            shards=shards,
            membership=membership,
            heartbeat=self._heartbeat,
            missed=missed,
            recovery=recovery,
            siblings=siblings,
        )

    @property
    def available(self) -> bool:
        return self._redis.available

    @property
    def may_miss_purges(self) -> bool:
        """Whether Redis is unavailable and there may be other nodes, whose purges go unheard."""
        only_node = 0 < self.membership.most_members <= self._local_workers
        return not (self.available or only_node)

    async def start(self) -> None:
        await self._heartbeat.start()

    async def close(self) -> None:
        await self._purges.drain()
        await self._locks.drain()
        await self._lookups.drain()
        await self._heartbeat.close()

    async def wait_for_purges(self) -> None:
        """Wait until the listeners know of every acknowledged purge.

        During an outage, that covers only the purges of this node.
        """
        await self.membership.get_in_touch()
        if not self.available:
            self.read_sibling_purges()

    def read_sibling_purges(self) -> None:
        """Pass the purges of this node's other workers to the listeners."""
        self._siblings.read(can_run=self._heartbeat.accepts_purges)

    def lookup(self, id: bytes) -> asyncio.Future[Found]:
        return self._lookups.submit(id)

    async def discard(self, stored: StoredObject) -> None:
        await self.ledger.discard(stored.id, stored.version)

    async def lock(self, id: bytes) -> FetchLock:
        return self._locks.take_alone(id) if self.membership.alone else await self._locks.take(id)

    def unshared_lock(self, id: bytes) -> FetchLock:
        return self._locks.unshared(id)

    def release(self, lock: FetchLock) -> None:
        self._locks.release(lock)

    async def wait_for_release(self, id: bytes, timeout: float) -> None:
        await self._locks.wait_for_release(id, timeout)

    def on_purge(self, listener: Listener) -> None:
        """Call `listener` with every worker's purges, or with None if some may have been missed."""
        self.membership.add_listener(listener)

    async def purge(self, purge: Purge) -> int:
        """Purge, and return how many objects were affected.

        If Redis fails, this raises, and the purge is replayed later.
        """
        return await self._purges.run(purge)

    def _on_outage(self) -> None:
        self.membership.lose_touch()
