"""Tracks the live workers, and carries each purge to the copies in their memory.

A worker is in touch for one lease after each check-in, and each check-in empties its inbox. So once
a notice is a lease old, every worker has either applied it or knows that it is out of touch. The
sender rarely waits that long: workers block on their inboxes and confirm at once.

A busy worker may let its lease run out. Its inbox is filled for some seconds more, so that it has
missed nothing when it checks in again.
"""

import asyncio
import os
import time
from collections.abc import Callable
from dataclasses import dataclass

import msgspec

from tenure.store.errors import UNREADABLE
from tenure.store.fleet.clock import FleetClock
from tenure.store.keys import Keys
from tenure.store.purging.purges import Purge
from tenure.store.redis.client import RedisClient
from tenure.store.scripts import Script

Listener = Callable[[Purge | None], None]

LEASE = 1.0
CHECK_IN_INTERVAL = 0.2

_CHECK_IN = Script("check_in")
_ANNOUNCE = Script("announce")
_LEASE_MILLISECONDS = int(LEASE * 1000)
# An inbox expires ten leases after its last notice.
_INBOX_KEPT_MILLISECONDS = 8 * _LEASE_MILLISECONDS
_OVERDUE_MILLISECONDS = 10 * _LEASE_MILLISECONDS
_SETTLING = 5.0
_NOTICE_ID_LENGTH = 16

_decode_purge = msgspec.msgpack.Decoder(Purge | None).decode


@dataclass(frozen=True, slots=True)
class CheckIn:
    sent: float
    """When the check-in was sent, on the monotonic clock."""
    lapsed: bool
    missed_notices: bool
    rolled_back: bool
    """Redis has forgotten a check-in or a notice of ours, but remembers an earlier check-in."""
    overdue: dict[bytes, float]
    """The workers on the roster that have long been silent, and for how many seconds."""


class Membership:
    def __init__(self, redis: RedisClient, keys: Keys, clock: FleetClock, worker: bytes) -> None:
        self._listeners: list[Listener] = []
        self.in_touch_until = 0.0
        """The end of the lease, on the monotonic clock. After it, purges may go unnoticed."""
        self.others_in_touch_until = 0.0
        """The latest time at which another worker's lease can end, if Redis fails now."""
        self.most_members = 0
        """The most workers that any check-in has found."""
        self._redis = redis
        self._keys = keys
        self._clock = clock
        self._worker = worker
        self._applied: list[bytes] = []
        self._alone_from = self._new_until = 0.0
        self._last_time = 0
        self._waiters: list[asyncio.Future[None]] = []

    @property
    def alone(self) -> bool:
        """Whether this has been the only worker for a while, as of its last check-in."""
        return self._alone_from < time.monotonic() < self.in_touch_until

    @property
    def is_new(self) -> bool:
        """Whether this worker has just joined.

        If so, another worker may still have fetches that it began alone, and so without a lock.
        """
        return time.monotonic() < self._new_until

    @property
    def has_unconfirmed_notices(self) -> bool:
        return bool(self._applied)

    def add_listener(self, listener: Listener) -> None:
        self._listeners.append(listener)

    def tell_listeners(self, purge: Purge | None) -> None:
        for listener in self._listeners:
            listener(purge)

    def distrust_copies(self) -> None:
        """A worker that is reconnecting drops its copies at the end, and needs them until then."""
        if self._redis.available:
            self.tell_listeners(None)

    def renew(self, check_in: CheckIn) -> None:
        """Renew the lease. The caller must first act on everything that the check-in brought."""
        self.in_touch_until = check_in.sent + LEASE
        self._wake_waiters()

    def lose_touch(self) -> None:
        self.in_touch_until = 0.0
        self._wake_waiters()

    async def get_in_touch(self) -> None:
        """Wait until every purge that had returned before this call is known, or Redis fails."""
        began = time.monotonic()
        while self._redis.available and self.in_touch_until <= began:
            self._waiters.append(asyncio.get_running_loop().create_future())
            await self._waiters[-1]

    async def check_in(self) -> CheckIn:
        applied, self._applied = self._applied, []
        sent, expected = time.monotonic(), self._last_time
        arguments = (_LEASE_MILLISECONDS, _INBOX_KEPT_MILLISECONDS, _OVERDUE_MILLISECONDS)
        (reply,) = await self._redis.probe(
            [_CHECK_IN(self._keys.fleet, self._worker, *arguments, *applied)]
        )
        microseconds, previous, lapsed, missed_notices, notices, members, overdue = reply
        received, now = time.monotonic(), int(microseconds)
        self._clock.adjust(now / 1e6, sent, received)
        self.most_members = max(self.most_members, members)
        if lapsed or members > 1:
            self._alone_from = sent + _SETTLING
        if lapsed:
            self._new_until = received + _SETTLING
        if members > 1:
            self.others_in_touch_until = received + CHECK_IN_INTERVAL + LEASE
        for notice in notices:
            self._apply(notice)
        rolled_back, self._last_time = 0 < int(previous) < expected, now
        silences = [(now - float(score)) / 1e6 for score in overdue[1::2]]
        by_worker = dict(zip(overdue[::2], silences, strict=True))
        return CheckIn(sent, bool(lapsed), bool(missed_notices), rolled_back, by_worker)

    async def wait_for_notice(self) -> None:
        """Return when it is time to check in again."""
        if self._applied or time.monotonic() + LEASE / 2 > self.in_touch_until:
            return
        inbox = self._keys.inbox(self._worker)
        popped = await self._redis.block(("BLPOP", inbox, CHECK_IN_INTERVAL), CHECK_IN_INTERVAL)
        if popped:
            self._apply(popped[1])

    async def announce(self, purge: Purge | None, *, wait: bool = True) -> None:
        """Send a purge to the other workers.

        With `wait`, return only when every worker has applied it or lost its lease.
        """
        id = os.urandom(_NOTICE_ID_LENGTH // 2).hex().encode()
        notice = id + msgspec.msgpack.encode(purge)
        arguments = (self._worker, _LEASE_MILLISECONDS, id, notice, self._last_time)
        command = _ANNOUNCE(self._keys.fleet, *arguments)
        ((unconfirmed, mark),) = await self._redis.probe([command])
        self._last_time = max(self._last_time, int(mark))
        deadline = time.monotonic() + LEASE
        pause = 0.001
        while wait and unconfirmed and (remaining := deadline - time.monotonic()) > 0:
            await asyncio.sleep(min(pause, remaining))
            pause = min(pause * 2, 0.05)
            (unconfirmed,) = await self._redis.probe([("SCARD", self._keys.unconfirmed(id))])

    async def read_roster(self) -> dict[bytes, bytes | None]:
        """Return the other workers on the roster, each with a value that its check-ins change."""
        key = self._keys.roster
        (workers,) = await self._redis.probe([("ZRANGE", key, 0, -1)])
        others = [worker for worker in workers if worker != self._worker]
        (marks,) = await self._redis.probe([("ZMSCORE", key, *others)]) if others else ([],)
        return dict(zip(others, marks, strict=True))

    async def sign_off(self, workers: list[bytes]) -> None:
        """Remove workers from the roster, which says that they hold no purge that Redis lacks."""
        if workers:
            await self._redis.probe([("ZREM", self._keys.roster, *workers)])

    async def leave(self) -> None:
        self.lose_touch()
        await self._redis.execute([("ZREM", self._keys.workers, self._worker)])
        await self.sign_off([self._worker])

    def _wake_waiters(self) -> None:
        waiters, self._waiters = self._waiters, []
        for waiter in waiters:
            if not waiter.done():
                waiter.set_result(None)

    def _apply(self, notice: bytes) -> None:
        try:
            purge = _decode_purge(notice[_NOTICE_ID_LENGTH:])
        except UNREADABLE:
            # A later release may know more kinds of purge. Dropping everything is always safe.
            purge = None
        if purge is None:
            self.distrust_copies()
        else:
            self.tell_listeners(purge)
        self._applied.append(notice[:_NOTICE_ID_LENGTH])
