"""How a purge reaches what every worker holds in memory.

A worker is a member for one lease after each check-in, and each check-in empties its inbox. So once
a notice is a lease old, every worker has either applied it or knows that it is out of touch. The
sender rarely waits that long: workers block on their inboxes and confirm at once.
"""

import asyncio
import os
import time
from collections.abc import Callable

import msgspec

from tenure.store.clock import FleetClock
from tenure.store.errors import UNREADABLE
from tenure.store.keys import Keys
from tenure.store.link import Link
from tenure.store.purges import Purge
from tenure.store.scripts import Script

Listener = Callable[[Purge | None], None]

_CHECK_IN = Script("check_in")
_ANNOUNCE = Script("announce")
_LEASE = 1.0
_LEASE_MILLISECONDS = int(_LEASE * 1000)
_CHECK_IN_INTERVAL = 0.2
_SETTLING = 5.0
_NOTICE_ID_LENGTH = 16

_decode_purge = msgspec.msgpack.Decoder(Purge | None).decode


class Membership:
    def __init__(self, link: Link, keys: Keys, clock: FleetClock, worker: bytes) -> None:
        self.listeners: list[Listener] = []
        self.in_touch_until = 0.0
        """On the monotonic clock. After it, a purge may have returned without our knowing."""
        self._link = link
        self._prefix = keys.fleet
        self._clock = clock
        self._worker = worker
        self._applied: list[bytes] = []
        self._alone_from = self._new_until = 0.0

    @property
    def alone(self) -> bool:
        """Whether this has been the only worker for a while, as of its last check-in."""
        return self._alone_from < time.monotonic() < self.in_touch_until

    @property
    def is_new(self) -> bool:
        """Another worker may still have fetches that it began alone, and so without a lock."""
        return time.monotonic() < self._new_until

    def tell_listeners(self, purge: Purge | None) -> None:
        for listener in self.listeners:
            listener(purge)

    def lose_touch(self) -> None:
        self.in_touch_until = 0.0
        self.tell_listeners(None)

    async def check_in(self) -> bool:
        """Returns whether anything may have been purged since the last check-in."""
        applied, self._applied = self._applied, []
        sent = time.monotonic()
        command = _CHECK_IN(self._prefix, self._worker, _LEASE_MILLISECONDS, *applied)
        ((microseconds, joined, notices, members),) = await self._link.probe([command])
        self._clock.adjust(int(microseconds) / 1e6, sent, time.monotonic())
        if joined or members > 1:
            self._alone_from = sent + _SETTLING
        if joined:
            self._new_until = time.monotonic() + _SETTLING
            self.tell_listeners(None)
        for notice in notices:
            self._apply(notice)
        self.in_touch_until = sent + _LEASE
        return bool(joined or applied or notices)

    async def wait_for_notice(self) -> None:
        """Return when it is time to check in again."""
        if self._applied:
            return
        inbox = self._prefix + b"inbox:" + self._worker
        popped = await self._link.block(("BLPOP", inbox, _CHECK_IN_INTERVAL), _CHECK_IN_INTERVAL)
        if popped:
            self._apply(popped[1])

    async def announce(self, purge: Purge | None) -> None:
        """Return once no other worker can act as if the purge had not happened."""
        id = os.urandom(_NOTICE_ID_LENGTH // 2).hex().encode()
        notice = id + msgspec.msgpack.encode(purge)
        command = _ANNOUNCE(self._prefix, self._worker, _LEASE_MILLISECONDS, id, notice)
        (unconfirmed,) = await self._link.probe([command])
        deadline = time.monotonic() + _LEASE
        pause = 0.001
        while unconfirmed and (remaining := deadline - time.monotonic()) > 0:
            await asyncio.sleep(min(pause, remaining))
            pause = min(pause * 2, 0.05)
            (unconfirmed,) = await self._link.probe(
                [("SCARD", self._prefix + b"unconfirmed:" + id)]
            )

    async def leave(self) -> None:
        self.lose_touch()
        await self._link.execute([("ZREM", self._prefix + b"workers", self._worker)])

    def _apply(self, notice: bytes) -> None:
        try:
            purge = _decode_purge(notice[_NOTICE_ID_LENGTH:])
        except UNREADABLE:
            # A later release may know more kinds of purge. Dropping everything is always safe.
            purge = None
        self.tell_listeners(purge)
        self._applied.append(notice[:_NOTICE_ID_LENGTH])
