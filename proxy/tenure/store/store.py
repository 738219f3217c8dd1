"""The store as a request sees it: look up, lock, purge. It also keeps itself connected."""

import asyncio
import contextlib
import logging
import math
import os
from collections.abc import Callable
from pathlib import Path
from time import monotonic

from tenure.config.errors import StartupError
from tenure.config.store import RedisSettings
from tenure.metrics.declarations import Metrics
from tenure.store import record
from tenure.store.batching import Batcher
from tenure.store.bodies import BodyStore
from tenure.store.embedded import EmbeddedSettings
from tenure.store.errors import (
    StoreInterruptedError,
    StoreMisconfiguredError,
    StoreUnavailableError,
)
from tenure.store.fetch_locks import FetchLock, FetchLocks
from tenure.store.fleet.clock import FleetClock
from tenure.store.fleet.leadership import Leadership
from tenure.store.keys import Keys
from tenure.store.ledger.ledger import Ledger
from tenure.store.ledger.shards import Shards
from tenure.store.membership import Listener, Membership
from tenure.store.missed_purges import MissedPurges
from tenure.store.objects import StoredObject, Variants
from tenure.store.purges import Purge, PurgeKind, run_purges
from tenure.store.purging.fencing import Fences
from tenure.store.purging.journal import Journal, journal_folder
from tenure.store.recovery import Recovery
from tenure.store.redis.client import RedisClient
from tenure.store.sibling_log import SiblingLog

_log = logging.getLogger(__name__)

_RECONNECT_INTERVAL = 0.2
# After an outage, workers that are not on the roster get this long to begin replaying purges.
_QUIET_AFTER_OUTAGE = 0.6

Found = StoredObject | Variants | None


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
        self._settings = settings
        self._metrics = metrics
        self._siblings = siblings
        self._keys = Keys(settings.prefix)
        self._redis = RedisClient(settings, metrics)
        self._shards = Shards(self._redis, self._keys, now or self.clock.now)
        self.ledger = Ledger(self._shards)
        self.bodies = BodyStore(self.ledger)
        self.leadership = Leadership(self._redis, self._keys, worker)
        self.membership = membership = Membership(self._redis, self._keys, self.clock, worker)
        self._redis.on_outage = membership.lose_touch
        self.fences = Fences(self._shards, metrics, lambda: membership.tell_listeners(None))
        # Every purge of an embedded store is made on this node, so no outage can hide one.
        embedded = isinstance(settings, EmbeddedSettings)
        self.outage_grace = math.inf if embedded else settings.outage_grace
        """How long after its last check a copy may be served while Redis is unavailable."""
        self._locks = FetchLocks(self._shards, worker)
        self._lookups: Batcher[bytes, Found] = Batcher(self._look_up, 256)
        self._journal = Journal(journal_folder(settings, state_folder), worker)
        self._missed = MissedPurges(self._shards, membership, self._journal, metrics, worker)
        self._recovery = Recovery(membership, self.fences, self._journal, self._missed)
        self._recovering = False
        self._purging: set[asyncio.Task[int]] = set()
        self._task: asyncio.Task[None] | None = None

    @property
    def available(self) -> bool:
        return self._redis.available

    async def start(self) -> None:
        """An unreachable Redis is logged and retried: a cache must not keep the site down."""
        await self._journal.open()
        try:
            await self._connect(quiet_time=0)
        except StoreMisconfiguredError as error:
            await self._redis.close()
            await self._journal.close(keep=False)
            raise StartupError(f"Cannot use Redis at {self._settings.location}: {error}") from None
        except StoreUnavailableError as error:
            self._redis.fail(error)
        self._task = asyncio.create_task(self._stay_connected())

    async def close(self) -> None:
        await asyncio.gather(*self._purging, return_exceptions=True)
        await self._locks.drain()
        await self._lookups.drain()
        if self._task is not None:
            task, self._task = self._task, None
            task.cancel()
            await asyncio.wait([task])
        signed_off = False
        with contextlib.suppress(StoreUnavailableError):
            if not self._missed.pending:
                await self.membership.leave()
                signed_off = True
        await self._redis.close()
        self.membership.lose_touch()
        await self._journal.close(keep=not signed_off)
        if self._missed:
            _log.warning(
                "%d purges have not reached Redis. The next start on this node will do them.",
                len(self._missed),
            )

    async def hear_of_purges(self) -> None:
        """Let the listeners hear of every purge that has returned, as far as that can be done."""
        await self.membership.get_in_touch()
        if not self.available:
            self.hear_siblings()

    def hear_siblings(self) -> None:
        """Let the listeners hear of the purges that this node's other workers have made."""
        if self._siblings is not None:
            in_touch = monotonic() < self.membership.in_touch_until
            for purge in self._siblings.read(in_touch=in_touch):
                self.membership.tell_listeners(purge)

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
        """`listener` hears every worker's purges, or None when it may have missed some."""
        self.membership.listeners.append(listener)

    async def purge(self, purge: Purge) -> int:
        """Return how many objects it affected. If Redis fails, it is kept and done later."""
        # It must finish even if the client that asked for it leaves.
        task = asyncio.create_task(self._purge_or_postpone(purge))
        self._purging.add(task)
        task.add_done_callback(self._forget_purge)
        return await asyncio.shield(task)

    def _forget_purge(self, task: asyncio.Task[int]) -> None:
        self._purging.discard(task)
        if not task.cancelled():
            task.exception()

    async def _purge_or_postpone(self, purge: Purge) -> int:
        unavailable = StoreUnavailableError(f"Redis at {self._settings.location} is unavailable")
        if not (self.available or self._recovering):
            await self._postpone(purge)
            raise unavailable
        try:
            try:
                affected = await self._purge(purge)
            except StoreInterruptedError:  # One connection broke, and a purge may be repeated.
                affected = await self._purge(purge)
        except StoreUnavailableError as error:
            # Until it has been replayed, nothing that Redis holds may be served.
            self._recovering = False
            self._redis.fail(error)
            await self._postpone(purge)
            raise
        if not self.available:  # A worker that has not checked in may still read the old server.
            raise unavailable
        return affected

    async def _purge(self, purge: Purge) -> int:
        outcome = await run_purges(self._shards, [purge])
        await self._redis.confirm_primary()
        if purge.kind is not PurgeKind.URL:  # It may have raised a fence.
            await self._refresh_fences()
        self.membership.tell_listeners(purge)
        announced = outcome.concerns_workers or self.membership.is_new
        if announced:
            await self.membership.announce(purge)
        if self._siblings is not None:
            self._siblings.write(purge, announced=announced)
        return outcome.affected

    async def _postpone(self, purge: Purge) -> None:
        self.membership.tell_listeners(purge)
        if self._siblings is not None:
            self._siblings.write(purge, announced=False)
        await self._missed.add(purge)
        # Workers that have not yet noticed the outage serve their copies until their leases end.
        if (remaining := self.membership.others_in_touch_until - monotonic()) > 0:
            await asyncio.sleep(remaining)

    async def _look_up(self, ids: list[bytes]) -> list[Found]:
        distinct = list(dict.fromkeys(ids))
        commands = self._redis.get_many([self._keys.object(id) for id in distinct])
        found: dict[bytes, Found] = {}
        values = self._redis.values(await self._redis.execute(commands))
        for id, value in zip(distinct, values, strict=True):
            if value is None:
                continue
            decoded = record.decode(value)
            if decoded is None or (isinstance(decoded, StoredObject) and decoded.id != id):
                self._metrics.lost_objects.labels().inc()
                await self.ledger.discard(id)
                continue
            if isinstance(decoded, StoredObject):
                decoded.suspect = self.fences.is_suspect(decoded)
            found[id] = decoded
        return [found.get(id) for id in ids]

    async def _connect(self, quiet_time: float) -> None:
        await self._redis.open()
        try:
            await self._recovery.check_server()
            # New purges go straight to Redis from here on, or a stream of them would never end.
            self._recovering = True
            await self._recovery.replay()
            check_in = await self._recovery.wait_for_roster(quiet_time)
            await self._refresh_fences()
            if self._missed.pending:
                raise StoreUnavailableError("it failed again while purges were being done")
        finally:
            self._recovering = False
        self.membership.tell_listeners(None)
        self._redis.restore()
        self.membership.renew(check_in)

    async def _keep_in_touch(self) -> None:
        membership = self.membership
        await membership.wait_for_notice()
        # A notice may come with a raised fence, which must be known before it is confirmed.
        wanted = self._locks.ask_for_sequences() or self.fences.are_due
        if wanted or membership.has_unconfirmed_notices:
            await self._refresh_fences()
        check_in = await membership.check_in()
        await self._redis.confirm_primary()
        if check_in.rolled_back:
            await self._recovery.distrust("rollback", "Redis has gone back to older data")
        if check_in.missed_notices:
            membership.tell_listeners(None)
        if check_in.lapsed or membership.has_unconfirmed_notices:
            await self._refresh_fences()
        self.hear_siblings()
        if self.available:
            membership.renew(check_in)
            self._locks.renew()
            await self._recovery.notice_silence(check_in)

    async def _refresh_fences(self) -> None:
        if await self.fences.refresh():
            await self.membership.announce(None, wait=False)

    async def _stay_connected(self) -> None:
        while self._task is not None:
            try:
                if not self.available:
                    await self._connect(_QUIET_AFTER_OUTAGE)
                await self._keep_in_touch()
            except StoreInterruptedError:
                # Redis still answers, but a notice may have been lost with the connection.
                self.membership.lose_touch()
                self.membership.tell_listeners(None)
                self.fences.expire()
                await asyncio.sleep(_RECONNECT_INTERVAL / 10)
            except StoreUnavailableError as error:
                self._redis.fail(error)
                await asyncio.sleep(_RECONNECT_INTERVAL)
