"""The store as a request sees it: look up, claim, purge. It also keeps itself connected."""

import asyncio
import contextlib
import logging
import os
import zlib
from collections.abc import Callable

from tenure.config.errors import StartupError
from tenure.config.store import RedisSettings
from tenure.metrics.declarations import Metrics
from tenure.store import record
from tenure.store.batching import Batcher
from tenure.store.claims import Claim, Claims
from tenure.store.clock import FleetClock
from tenure.store.errors import BodyLostError, StoreMisconfiguredError, StoreUnavailableError
from tenure.store.keys import Keys
from tenure.store.leadership import Leadership
from tenure.store.ledger import Ledger
from tenure.store.link import Link
from tenure.store.membership import Listener, Membership
from tenure.store.missed_purges import MissedPurges
from tenure.store.objects import StoredObject, Variants
from tenure.store.purges import Purge, carry_out
from tenure.store.shards import Shards

_log = logging.getLogger(__name__)

_RECONNECT_INTERVAL = 0.2
# After an outage, other workers get this long to begin replaying the purges that they missed.
_QUIET_AFTER_OUTAGE = 0.6

Found = StoredObject | Variants | None


class Store:
    """Every coroutine may raise `StoreUnavailableError`."""

    def __init__(
        self, settings: RedisSettings, metrics: Metrics, now: Callable[[], float] | None = None
    ) -> None:
        worker = os.urandom(8).hex().encode()
        self.clock = FleetClock()
        self._settings = settings
        self._metrics = metrics
        self._keys = Keys(settings.prefix)
        self._link = Link(settings, metrics)
        self._shards = Shards(self._link, self._keys, now or self.clock.now)
        self.ledger = Ledger(self._shards)
        self.leadership = Leadership(self._link, self._keys, worker)
        self.membership = Membership(self._link, self._keys, self.clock, worker)
        self._link.on_outage = self.membership.lose_touch
        self._claims = Claims(self._shards, worker)
        self._lookups: Batcher[bytes, Found] = Batcher(self._look_up, 256)
        self._missed_purges = MissedPurges(self._shards, self.membership, worker)
        self._purging: set[asyncio.Task[int]] = set()
        self._task: asyncio.Task[None] | None = None

    @property
    def available(self) -> bool:
        return self._link.available

    async def start(self) -> None:
        """An unreachable Redis is logged and retried: a cache must not keep the site down."""
        try:
            await self._connect(quiet_time=0)
        except StoreMisconfiguredError as error:
            await self._link.close()
            raise StartupError(f"Cannot use Redis at {self._settings.location}: {error}") from None
        except StoreUnavailableError as error:
            self._link.fail(error)
        self._task = asyncio.create_task(self._stay_connected())

    async def close(self) -> None:
        await asyncio.gather(*self._purging, return_exceptions=True)
        await self._claims.drain()
        await self._lookups.drain()
        if self._task is not None:
            task, self._task = self._task, None
            task.cancel()
            await asyncio.wait([task])
        with contextlib.suppress(StoreUnavailableError):
            await self.membership.leave()
        await self._link.close()
        if self._missed_purges:
            _log.error(
                "%d purges never reached Redis; repeat them when it returns",
                len(self._missed_purges),
            )

    def lookup(self, id: bytes) -> asyncio.Future[Found]:
        return self._lookups.submit(id)

    async def read_chunk(self, stored: StoredObject, index: int) -> bytes:
        key = self._keys.body(stored.id, stored.version)
        chunk: bytes | None = (await self._link.execute([("HGET", key, index)]))[0]
        if chunk is None or zlib.crc32(chunk) != stored.checksums[index]:
            await self.discard(stored)
            raise BodyLostError
        return chunk

    async def discard(self, stored: StoredObject) -> None:
        await self.ledger.discard(stored.id, stored.version)

    async def claim(self, id: bytes) -> Claim:
        return self._claims.take_alone(id) if self.membership.alone else await self._claims.take(id)

    def unshared_claim(self, id: bytes) -> Claim:
        return self._claims.unshared(id)

    def release(self, claim: Claim) -> None:
        self._claims.release(claim)

    async def wait_for_release(self, id: bytes, timeout: float) -> None:
        await self._claims.wait_for_release(id, timeout)

    def on_purge(self, listener: Listener) -> None:
        """`listener` hears every worker's purges, or None when it may have missed some."""
        self.membership.listeners.append(listener)

    async def purge(self, purge: Purge) -> int:
        """Return how many objects it affected. If Redis fails, it is kept and done later."""
        if not self.available:
            self._missed_purges.add(purge)
            raise StoreUnavailableError(f"Redis at {self._settings.location} is unavailable")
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
        try:
            return await self._purge(purge)
        except StoreUnavailableError as error:
            # Until it has been replayed, nothing that Redis holds may be served.
            self._missed_purges.add(purge)
            self._link.fail(error)
            raise

    async def _purge(self, purge: Purge) -> int:
        outcome = await carry_out(self._shards, purge)
        self.membership.tell_listeners(purge)
        if outcome.concerns_workers or self.membership.is_new:
            await self.membership.announce(purge)
        return outcome.affected

    async def _look_up(self, ids: list[bytes]) -> list[Found]:
        distinct = list(dict.fromkeys(ids))
        commands = self._link.get_many([self._keys.object(id) for id in distinct])
        found: dict[bytes, Found] = {}
        values = self._link.values(await self._link.execute(commands))
        for id, value in zip(distinct, values, strict=True):
            if value is None:
                continue
            decoded = record.decode(value)
            if decoded is None or (isinstance(decoded, StoredObject) and decoded.id != id):
                self._metrics.lost_objects.labels().inc()
                await self.ledger.discard(id)
            else:
                found[id] = decoded
        return [found.get(id) for id in ids]

    async def _connect(self, quiet_time: float) -> None:
        await self._link.open()
        await self._missed_purges.replay()
        await asyncio.sleep(quiet_time)
        await self.membership.check_in()
        await self._claims.read_sequences()
        await self._missed_purges.check_others()
        await self._missed_purges.replay()
        self._link.restore()

    async def _stay_connected(self) -> None:
        while self._task is not None:
            try:
                if not self.available:
                    await self._connect(_QUIET_AFTER_OUTAGE)
                await self.membership.wait_for_notice()
                if await self.membership.check_in() or self._claims.sequences_wanted:
                    await self._claims.read_sequences()
                self._claims.renew()
            except StoreUnavailableError as error:
                self._link.fail(error)
                await asyncio.sleep(_RECONNECT_INTERVAL)
