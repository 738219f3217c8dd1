"""Keeps a worker connected to Redis and in touch with the fleet.

It has two phases. Connecting runs the steps in recovery.py, and allows reads only after them. Then
the worker checks in again and again, until a failure sends it back to connecting. In both phases
the lease is renewed after the fences are read and the notices are applied. Keep that order: a
worker with a lease serves from memory, so it must already know of every purge.
"""

import asyncio
import contextlib
import logging

from tenure.config.errors import StartupError
from tenure.config.store import RedisSettings
from tenure.store.errors import (
    StoreInterruptedError,
    StoreMisconfiguredError,
    StoreUnavailableError,
)
from tenure.store.fetch_locks import FetchLocks
from tenure.store.fleet.membership import Membership
from tenure.store.purging.fencing import Fences
from tenure.store.purging.journal import Journal
from tenure.store.purging.missed import MissedPurges
from tenure.store.purging.recovery import Recovery
from tenure.store.purging.siblings import SiblingPurges
from tenure.store.redis.client import RedisClient

_log = logging.getLogger(__name__)

_RECONNECT_INTERVAL = 0.2
# After an outage, workers that are not on the roster get this long to begin replaying purges.
_QUIET_AFTER_OUTAGE = 0.6


class Heartbeat:
    def __init__(
        self,
        settings: RedisSettings,
        *,
        redis: RedisClient,
        membership: Membership,
        fences: Fences,
        locks: FetchLocks,
        journal: Journal,
        missed: MissedPurges,
        recovery: Recovery,
        siblings: SiblingPurges,
    ) -> None:
        self._settings = settings
        self._redis = redis
        self._membership = membership
        self._fences = fences
        self._locks = locks
        self._journal = journal
        self._missed = missed
        self._recovery = recovery
        self._siblings = siblings
        self._recovering = False
        self._task: asyncio.Task[None] | None = None

    @property
    def accepts_purges(self) -> bool:
        """Whether a purge may go to Redis now. During recovery, purges may and reads may not."""
        return self._redis.available or self._recovering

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
        if self._task is not None:
            task, self._task = self._task, None
            task.cancel()
            await asyncio.wait([task])
        signed_off = False
        with contextlib.suppress(StoreUnavailableError):
            if not self._missed.pending:
                await self._membership.leave()
                signed_off = True
        await self._redis.close()
        self._membership.lose_touch()
        await self._journal.close(keep=not signed_off)
        if self._missed:
            _log.warning(
                "%d purges have not reached Redis. The next start on this node will do them.",
                len(self._missed),
            )

    def fail(self, error: StoreUnavailableError) -> None:
        """Begin an outage, even in the middle of a recovery."""
        self._recovering = False
        self._redis.fail(error)

    async def _connect(self, quiet_time: float) -> None:
        await self._redis.open()
        # Siblings that reconnect too will replay these themselves.
        self._siblings.read(can_run=self.accepts_purges)
        try:
            await self._recovery.check_server()
            # New purges go straight to Redis from here on, or a stream of them would never end.
            self._recovering = True
            await self._recovery.replay()
            check_in = await self._recovery.wait_for_roster(quiet_time)
            await self._recovery.refresh_fences()
            if self._recovering:
                await self._siblings.catch_up(check_in)
            if self._missed.pending or not self._recovering:
                raise StoreUnavailableError("it failed again while purges were being done")
        finally:
            self._recovering = False
        self._membership.tell_listeners(None)
        self._redis.restore()
        self._membership.renew(check_in)

    async def _keep_in_touch(self) -> None:
        membership = self._membership
        await membership.wait_for_notice()
        # A notice may come with a raised fence, which must be known before it is confirmed.
        wanted = self._locks.ask_for_sequences() or self._fences.are_due
        if wanted or membership.has_unconfirmed_notices:
            await self._recovery.refresh_fences()
        check_in = await membership.check_in()
        await self._redis.confirm_primary()
        if check_in.rolled_back:
            await self._recovery.distrust("rollback", "Redis has gone back to older data")
        if check_in.missed_notices:
            membership.tell_listeners(None)
        if check_in.lapsed or membership.has_unconfirmed_notices:
            await self._recovery.refresh_fences()
        if self._redis.available:
            await self._siblings.catch_up(check_in)
        if self._redis.available:
            membership.renew(check_in)
            self._locks.renew()
            await self._recovery.notice_silence(check_in)

    async def _stay_connected(self) -> None:
        while self._task is not None:
            try:
                if not self._redis.available:
                    await self._connect(_QUIET_AFTER_OUTAGE)
                await self._keep_in_touch()
            except StoreInterruptedError:
                # Redis still answers, but a notice may have been lost with the connection.
                self._membership.lose_touch()
                self._membership.tell_listeners(None)
                self._fences.expire()
                await asyncio.sleep(_RECONNECT_INTERVAL / 10)
            except StoreUnavailableError as error:
                self._redis.fail(error)
                await asyncio.sleep(_RECONNECT_INTERVAL)
