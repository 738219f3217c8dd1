"""A body on its way from the origin, which each client reads at its own pace.

The bytes are kept in memory, or in an unlinked file once there are many. If the body outgrows what
may be stored, or the disk fails, the rest passes through a window in memory instead. That window
moves on as its slowest reader does, and drops a reader that keeps the others waiting.
"""

import asyncio
import contextlib
import logging
import os
import tempfile
import time
from typing import IO, ClassVar

from tenure.rules.results import Refusal

_log = logging.getLogger(__name__)

MEMORY_LIMIT = 2**20
WINDOW = 4 * 2**20
PIECE = 64 * 2**10
DISK_LIMIT = 2**30
"""For all of a worker's spools together, unless one object may be larger."""
PATIENCE = 2.0
"""Seconds, in all, that readers of the window wait for a slower one."""


class BrokenBodyError(Exception):
    """The rest of a body cannot be had."""


class LeftBehindError(Exception):
    """The window has moved past this reader."""


class Spool:
    _on_disk: ClassVar[int] = 0

    def __init__(self, length: int | None, limit: int) -> None:
        self.length = length
        """Of the whole body, once that is known."""
        self.size = 0
        self.overflow: Refusal | None = None
        """Why the body is no longer being kept whole."""
        self.broken = False
        self._grew_at = time.monotonic()
        self._limit = limit
        self._memory: bytes | bytearray = bytearray()
        self._file: IO[bytes] | None = None
        self._kept = 0
        self._window = bytearray()
        self._positions: dict[object, int] = {}
        self._ever_joined = False
        self._released = False
        self._grew = asyncio.Event()
        self._drained = asyncio.Event()
        self._held_back = 0.0

    @property
    def whole(self) -> bool:
        return self.size == self.length

    @property
    def joinable(self) -> bool:
        return not (self.overflow or self.broken or self._closed)

    def stalled_for(self, seconds: float) -> bool:
        return not self.whole and time.monotonic() - self._grew_at > seconds

    def append(self, data: bytes) -> None:
        if not self.overflow:
            self._keep(data)
        if self.overflow:
            self._window += data
        self.size += len(data)
        self._grew_at = time.monotonic()
        self._wake_readers()

    def finish(self) -> None:
        self.length = self.size
        self._wake_readers()

    def release(self) -> None:
        """The writer has done. If the body is not whole by now, it never will be."""
        self._released = True
        self.broken = not self.whole
        self._wake_readers()
        self._close_if_unused()

    async def wait_for_room(self) -> bool:
        """After an overflow, wait until the window has room. False if nobody is reading."""
        if not self._ever_joined:  # Its first reader may be about to.
            return len(self._window) <= WINDOW
        while self._positions:
            done = min(*self._positions.values(), self.size) - self._window_start
            del self._window[: max(done, 0)]
            if len(self._window) <= WINDOW:
                return True
            await self._wait_for_slowest()
        return False

    async def wait_for_length(self, most: int) -> None:
        """Wait until the length is known, unless `most` bytes come first."""
        while self.length is None and self.size < most and not (self.broken or self.overflow):
            await self._grew.wait()

    async def read(self, offset: int, size: int) -> bytes:
        """From what was kept. This makes a whole spool a `BodySource`."""
        return self.kept_bytes(offset, size)

    def kept_bytes(self, offset: int, size: int) -> bytes:
        size = min(size, self._kept - offset)
        if self._file is not None:
            return os.pread(self._file.fileno(), size, offset)
        if size == self._kept:
            return bytes(self._memory)
        return bytes(memoryview(self._memory)[offset : offset + size])

    def join(self, reader: object) -> None:
        self._positions[reader] = 0
        self._ever_joined = True

    def leave(self, reader: object) -> None:
        self._positions.pop(reader, None)
        self._drained.set()
        self._close_if_unused()

    async def next_piece(self, reader: object, offset: int, stop: int) -> bytes:
        """The bytes at `offset` as soon as there are some; empty at the body's end."""
        if reader not in self._positions:
            raise LeftBehindError
        if self._closed:
            raise BrokenBodyError
        self._positions[reader] = offset
        self._drained.set()
        while offset >= self.size and not self.whole:
            if self.broken:
                raise BrokenBodyError
            await self._grew.wait()
        size = min(stop - offset, PIECE)
        if offset < self._kept:
            return self.kept_bytes(offset, size)
        start = offset - self._window_start
        return bytes(self._window[start : start + size])

    @property
    def _closed(self) -> bool:
        return self._file is not None and self._file.closed

    @property
    def _window_start(self) -> int:
        return self.size - len(self._window)

    def _keep(self, data: bytes) -> None:
        if self.size + len(data) > self._limit:
            self.overflow = Refusal.TOO_LARGE
        elif self._file is None and (self.length or self.size + len(data)) <= MEMORY_LIMIT:
            if len(data) == self.length:  # Most bodies come in one piece, which needs no copy.
                self._memory = data
            else:
                self._memory += data
            self._kept += len(data)
        elif Spool._on_disk + len(data) > max(DISK_LIMIT, self._limit):
            self.overflow = Refusal.NO_SPOOL
        else:
            try:
                self._write(data)
            except OSError as error:
                _log.warning("A large body cannot be cached, as no temporary file works: %s", error)
                self.overflow = Refusal.NO_SPOOL

    def _write(self, data: bytes) -> None:
        # A write to the page cache is quick, so it is not worth a thread.
        if self._file is None:
            with contextlib.ExitStack() as on_failure:
                file = on_failure.enter_context(tempfile.TemporaryFile(buffering=0))
                _write_all(file, self._memory)
                on_failure.pop_all()
            self._file, self._memory = file, bytearray()
            Spool._on_disk += self._kept
        _write_all(self._file, data)
        self._kept += len(data)
        Spool._on_disk += len(data)

    async def _wait_for_slowest(self) -> None:
        # Only a reader that began at the first byte can check a second fetch against what it sent.
        others_wait = self.length is None and max(self._positions.values()) >= self.size
        if others_wait and self._held_back >= PATIENCE:
            oldest = self.size - WINDOW // 2
            self._positions = {key: at for key, at in self._positions.items() if at >= oldest}
            self._held_back = 0.0
            return
        self._drained.clear()
        began = time.monotonic()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(PATIENCE - self._held_back if others_wait else None):
                await self._drained.wait()
        if others_wait:
            self._held_back += time.monotonic() - began

    def _wake_readers(self) -> None:
        self._grew.set()
        self._grew.clear()

    def _close_if_unused(self) -> None:
        if self._released and not self._positions and self._file and not self._closed:
            self._file.close()
            Spool._on_disk -= self._kept


def _write_all(file: IO[bytes], data: bytes | bytearray) -> None:
    written = 0
    while written < len(data):
        written += file.write(data[written:])
