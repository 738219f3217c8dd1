"""Keeps the bytes of one body in memory or in an unlinked file, within the worker's budgets."""

import contextlib
import logging
import os
import tempfile
from typing import IO

from tenure.cache.budgets import Charge, Resources
from tenure.store.objects import LARGEST_INLINE

_log = logging.getLogger(__name__)

MEMORY_LIMIT = 2**20
"""A larger body goes to a file even if memory is plentiful."""

# A file counts as at least this large, so the budget of disk also bounds the open files.
_SMALLEST_FILE = 256 * 2**10
# A body of unknown length stays in memory up to this size, even if memory is short.
_NOT_WORTH_A_FILE = 64 * 2**10


class Buffer:
    def __init__(self, resources: Resources, length: int | None) -> None:
        self.size = 0
        self._resources = resources
        self._length = length
        self._memory: bytes | bytearray = b""
        self._file: IO[bytes] | None = None
        self._in_memory = Charge(resources.memory)
        self._on_disk = Charge(resources.disk)
        self._room = 0

    @property
    def closed(self) -> bool:
        """Bytes in memory can still be read after `close`."""
        return self._file is not None and self._file.closed

    def reserve(self, size: int) -> bool:
        """Make room for a body of that size. Returns False if neither memory nor disk has any."""
        if size <= self._room:
            return True
        resources, more = self._resources, size - self._room
        # The store takes an inline body from memory, so a file would save nothing.
        small = size <= (_NOT_WORTH_A_FILE if self._length is None else LARGEST_INLINE)
        fits = self._file is None and size <= MEMORY_LIMIT
        if small or (fits and not resources.memory_is_short(more)):
            self._room = size
        elif not self._reserve_on_disk(size):
            if not (fits and resources.memory.has_room(more)):
                return False
            self._room = size
        if self._file is None and not small:
            self._in_memory.set(size)
        return True

    def append(self, data: bytes) -> bool:
        """Returns False if it cannot be kept. What was kept before can still be read."""
        if not self.reserve(self.size + len(data)):
            return False
        if self._file is not None:
            try:
                _write_all(self._file, data)
            except OSError as error:
                self._warn(error)
                return False
        elif not self.size:  # Most bodies come in one piece, which needs no copy.
            self._memory = data
        elif isinstance(self._memory, bytes):
            self._memory = bytearray(self._memory) + data
        else:
            self._memory += data
        self.size += len(data)
        self._in_memory.set(max(self._in_memory.amount, len(self._memory)))
        return True

    def finish(self) -> None:
        """Make an inline body a single object, which its readers and the store can share."""
        if self.size <= LARGEST_INLINE:
            whole = self.read(0, self.size)
            self.close()
            self._memory, self._file = whole, None
            self.count_memory(True)

    def read(self, offset: int, size: int) -> bytes:
        size = min(size, self.size - offset)
        if self._file is not None:
            return os.pread(self._file.fileno(), size, offset)
        if size == self.size:
            return bytes(self._memory)
        return bytes(memoryview(self._memory)[offset : offset + size])

    def count_memory(self, counted: bool) -> None:
        self._in_memory.set(len(self._memory) if counted else 0)

    def close(self) -> None:
        self._in_memory.set(0)
        self._on_disk.set(0)
        if self._file is not None:
            self._file.close()

    def _reserve_on_disk(self, size: int) -> bool:
        space = max(size, _SMALLEST_FILE)
        if not self._resources.disk.has_room(space - self._on_disk.amount):
            return False
        if self._file is None:
            try:
                with contextlib.ExitStack() as on_failure:
                    file = on_failure.enter_context(tempfile.TemporaryFile(buffering=0))
                    _write_all(file, self._memory)
                    on_failure.pop_all()
            except OSError as error:
                self._warn(error)
                return False
            self._file, self._memory = file, b""
            self._in_memory.set(0)
        self._on_disk.set(space)
        self._room = space
        return True

    def _warn(self, error: OSError) -> None:
        if self._resources.may_warn_about_disk():
            _log.warning("A large body cannot be cached, as no temporary file works: %s", error)


def _write_all(file: IO[bytes], data: bytes | bytearray) -> None:
    # A write to the page cache is quick, so it is not worth a thread.
    written = 0
    while written < len(data):
        written += file.write(data[written:])
