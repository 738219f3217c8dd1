"""Runs a purge in Redis and tells the other workers, or keeps it for later if Redis fails."""

import asyncio
import math
from time import monotonic

from tenure.config.store import RedisSettings
from tenure.store.errors import StoreInterruptedError, StoreUnavailableError
from tenure.store.fleet.heartbeat import Heartbeat
from tenure.store.fleet.membership import LEASE, Membership
from tenure.store.ledger.shards import Shards
from tenure.store.purging.missed import MissedPurges
from tenure.store.purging.purges import Purge, PurgeKind, run_purges
from tenure.store.purging.recovery import Recovery
from tenure.store.purging.sibling_log import Progress, SiblingLog


class PurgeRunner:
    def __init__(
        self,
        settings: RedisSettings,
        *,
        shards: Shards,
        membership: Membership,
        heartbeat: Heartbeat,
        missed: MissedPurges,
        recovery: Recovery,
        siblings: SiblingLog | None,
    ) -> None:
        self._settings = settings
        self._shards = shards
        self._redis = shards.redis
        self._membership = membership
        self._heartbeat = heartbeat
        self._missed = missed
        self._recovery = recovery
        self._siblings = siblings
        self._purging: set[asyncio.Task[int]] = set()

    async def drain(self) -> None:
        await asyncio.gather(*self._purging, return_exceptions=True)

    async def run(self, purge: Purge) -> int:
        # The purge must finish even if the client that asked for it leaves.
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
        if not self._heartbeat.accepts_purges:
            await self._postpone(purge)
            raise unavailable
        try:
            try:
                affected = await self._purge(purge)
            except StoreInterruptedError:  # One connection broke. Repeating a purge is safe.
                affected = await self._purge(purge)
        except StoreUnavailableError as error:
            # Until the purge has been replayed, nothing that Redis holds may be served.
            self._heartbeat.fail(error)
            await self._postpone(purge)
            raise
        # A worker that has not checked in may still read the old server.
        if not self._redis.available:
            raise unavailable
        return affected

    async def _purge(self, purge: Purge) -> int:
        outcome = await run_purges(self._shards, [purge])
        await self._redis.confirm_primary()
        if purge.kind is not PurgeKind.URL:  # The purge may have raised a fence.
            await self._recovery.refresh_fences()
        self._membership.tell_listeners(purge)
        announced = outcome.concerns_workers or self._membership.is_new
        if announced:
            await self._membership.announce(purge)
        if self._siblings is not None:
            self._siblings.write(purge, Progress.ANNOUNCED if announced else Progress.IN_REDIS)
        # A flush takes the list of workers with it, so some of them may not have been told.
        await self._outlast_leases(until=self._shards.restarted_at + LEASE)
        return outcome.affected

    async def _postpone(self, purge: Purge) -> None:
        self._membership.tell_listeners(purge)
        # The journal comes first, because a sibling that cannot run the purge now reads it there.
        await self._missed.add(purge)
        if self._siblings is not None:
            self._siblings.write(purge, Progress.POSTPONED)
            await _sleep_until(self._siblings.latest_other_lease())
        # Workers that have not yet noticed the outage serve their copies until their leases end.
        await self._outlast_leases()

    async def _outlast_leases(self, until: float = math.inf) -> None:
        await _sleep_until(min(self._membership.others_in_touch_until, until))


async def _sleep_until(moment: float) -> None:
    if (remaining := moment - monotonic()) > 0:
        await asyncio.sleep(remaining)
