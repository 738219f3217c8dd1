"""A body on its way from the origin, which each client reads at its own pace.

The bytes are kept in a `Buffer`. If the body outgrows what may be stored, or the buffer has no
room, the rest passes through a window in memory instead. That window moves on as its slowest
reader does, and leaves behind a reader that keeps the others waiting.
"""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable

from tenure.cache.budgets import Charge, Resources
from tenure.cache.fetch.buffer import Buffer
from tenure.cache.signals import Signal
from tenure.origin.reply import OriginReply
from tenure.rules.results import Refusal
from tenure.store.objects import LARGEST_INLINE

WINDOW = 4 * 2**20
PIECE = 64 * 2**10
PATIENCE = 0.5
"""Seconds, in all, that readers of the window wait for a slower one."""

_LOOK_INTERVAL = 0.05


class BrokenBodyError(Exception):
    """The rest of a body cannot be had."""


class LeftBehindError(Exception):
    """The window has moved past this reader."""


class Spool:
    """Its writer calls `open` first and `release` last."""

    def __init__(self, length: int | None, limit: int) -> None:
        self.length = length
        """This is the length of the whole body, once that is known."""
        self.size = 0
        self.overflow: Refusal | None = None
        """If the body is no longer being kept whole, this is why."""
        self.broken = False
        self._limit = limit
        self._window = bytearray()
        self._positions: dict[object, int] = {}
        self._laggards: set[object] = set()
        """The writer waits for these readers, until they reach `_mark`."""
        self._mark = 0
        self._pins = 0
        self._released = False
        self._grew, self._drained = Signal(), Signal()
        self._held_back = 0.0

    def open(self, resources: Resources, reply: OriginReply | None = None) -> None:
        """`reply` is where the bytes come from, so that those waiting there can be counted."""
        self._resources = resources
        self._reply = reply
        self._clock = resources.clock
        self._began_at = self._grew_at = self._clock.now()
        self._buffer = Buffer(resources, self.length)
        self._in_window = Charge(resources.memory)
        if not self._buffer.reserve(self.length or 0):
            self.overflow = Refusal.NO_SPOOL

    @property
    def whole(self) -> bool:
        return self.size == self.length

    @property
    def kept(self) -> int:
        """How many of its first bytes stay readable for as long as it has a reader."""
        return self._buffer.size

    @property
    def joinable(self) -> bool:
        return self._window_start == self.kept and not (self.broken or self._buffer.closed)

    def stalled_for(self, seconds: float) -> bool:
        return not self.whole and self._clock.now() - self._grew_at > seconds

    @property
    def unread_for_each_reader(self) -> int:
        """Each reader's part of the bytes that wait at the origin's connection for the window."""
        if self._reply is None or self.whole or not self.overflow:
            return 0
        return self._reply.held // len(self._positions)

    # For the writer

    async def fill(
        self,
        read: Callable[[], Awaitable[bytes]],
        on_overflow: Callable[[Refusal], None] | None = None,
    ) -> None:
        """Append all that `read` gives, unless it overflows and its readers have all left."""
        while True:
            if self.overflow and on_overflow is not None:
                on_overflow(self.overflow)
                on_overflow = None
            if self.overflow and not self.whole and not await self._wait_for_room():
                return
            if self.whole or not (data := await read()):
                break
            self.append(data)
            del data  # It would stay in memory during the next wait.
        self.length = self.size
        self._buffer.finish()
        self._grew.notify_all()
        self._free_if_unused()

    def append(self, data: bytes) -> None:
        if not self.overflow:
            if self.size + len(data) > self._limit:
                self.overflow = Refusal.TOO_LARGE
            elif not self._buffer.append(data):
                self.overflow = Refusal.NO_SPOOL
        if self.overflow:
            self._window += data
            self._in_window.set(len(self._window))
        self.size += len(data)
        self._grew_at = self._clock.now()
        self._grew.notify_all()

    def release(self) -> None:
        """The writer has done. If the body is not whole by now, it never will be."""
        self._released, self._reply = True, None
        self.broken = not self.whole
        self._grew.notify_all()
        self._free_if_unused()

    async def _wait_for_room(self) -> bool:
        """After an overflow, wait until the window has room. Returns False if nobody is reading."""
        while self._pins:
            await self._drained.wait()
        while readers := self._followers():
            self._move_window(min(readers.values()))
            most = PIECE if self._resources.memory_is_short() else WINDOW
            if most == PIECE and self._reply is not None:
                self._reply.shrink()
            if len(self._window) <= most:
                return True
            self._mark = self.size - most // 2
            self._laggards = {reader for reader, at in readers.items() if at < self._mark}
            await self._wait_for_laggards(alone=len(readers) == 1)
        return False

    # For readers

    def pin(self) -> None:
        """Keep it joinable until `unpin`, for readers that have yet to be woken."""
        self._pins += 1

    def unpin(self) -> None:
        self._pins -= 1
        self._drained.notify_all()
        self._free_if_unused()

    def join(self, reader: object) -> None:
        if self.whole and not self._positions:
            self._buffer.count_memory(True)
        self._positions[reader] = 0

    def leave(self, reader: object) -> None:
        self._positions.pop(reader, None)
        self._stop_lagging(reader)
        self._free_if_unused()

    async def wait_for_length(self, seconds: float) -> None:
        """Wait until the length is known, unless the body has been arriving for `seconds`."""
        while self.length is None and not (self.broken or self.overflow):
            if (left := self._began_at + seconds - self._clock.now()) <= 0:
                return
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(left):
                    await self._grew.wait()

    async def read(self, offset: int, size: int) -> bytes:
        """Read from what was kept. This makes a whole spool a `BodySource`."""
        return self._buffer.read(offset, size)

    def kept_bytes(self, offset: int, size: int) -> bytes:
        return self._buffer.read(offset, size)

    async def next_piece(self, reader: object, offset: int, stop: int) -> bytes:
        """Returns the bytes at `offset` as soon as there are some, or none at the body's end."""
        if self._buffer.closed:
            raise BrokenBodyError
        self._positions[reader] = offset
        if offset >= self._mark:
            self._stop_lagging(reader)
        while offset >= self.size and not (self.whole or self.broken):
            await self._grew.wait()
        size = min(stop - offset, PIECE)
        if offset < self.kept:
            return self._buffer.read(offset, size)
        if offset < self._window_start:
            raise LeftBehindError
        if offset >= self.size and self.broken:
            raise BrokenBodyError
        start = offset - self._window_start
        return bytes(self._window[start : start + size])

    @property
    def _window_start(self) -> int:
        return self.size - len(self._window)

    def _followers(self) -> dict[object, int]:
        """The readers that have not been left behind, and the first byte that each needs of it."""
        kept, start = self.kept, self._window_start
        needs = ((reader, max(at, kept)) for reader, at in self._positions.items())
        return {reader: at for reader, at in needs if at >= start}

    def _move_window(self, start: int) -> None:
        del self._window[: start - self._window_start]
        self._in_window.set(len(self._window))

    async def _wait_for_laggards(self, alone: bool) -> None:
        while self._laggards:
            if self._held_back >= PATIENCE:
                self._held_back = 0.0
                self._laggards.clear()
                self._move_window(self._mark)
                return
            # A reader that has yet to be woken is behind through no fault of its client.
            others_wait = self._grew.awaited and not self._grew.waking
            began = self._clock.now()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(None if alone else _LOOK_INTERVAL):
                    await self._drained.wait()
            if others_wait and self._laggards:
                self._held_back += self._clock.now() - began

    def _stop_lagging(self, reader: object) -> None:
        if reader in self._laggards:
            self._laggards.remove(reader)
            if not self._laggards:
                self._drained.notify_all()

    def _free_if_unused(self) -> None:
        if self._positions or self._pins:
            return
        if self._released:
            self._buffer.close()
            self._move_window(self.size)
        elif self.whole and self.size <= LARGEST_INLINE:
            # It now waits only for the manager, which slows fetches down if too many do.
            self._buffer.count_memory(False)
