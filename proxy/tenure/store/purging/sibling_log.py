"""Carries purges between the workers of one node, for the times when Redis does not.

Each worker has a ring of slots in a file that all of them share, and a count of what it has written
there. A writer never waits for a reader. A reader that is not in touch with Redis looks at the
counts before it answers from memory, so it has seen every purge that was acknowledged by then.
"""

import os
import struct
import tempfile
from collections.abc import Sequence

import msgspec

from tenure.store.errors import UNREADABLE
from tenure.store.purging.purges import Purge, PurgeKind

SLOTS = 4096
_SLOT_SIZE = 512
_LONGEST_VALUE = 320
_ENTRY = struct.Struct("=?H")
_COUNT = struct.Struct("=Q")

_decode = msgspec.msgpack.Decoder(Purge).decode


def create_file(workers: int) -> int:
    """Create the shared file, and return the descriptor that every worker inherits."""
    if hasattr(os, "memfd_create"):
        descriptor = os.memfd_create("tenure-purges")
    else:
        with tempfile.TemporaryFile() as file:
            descriptor = os.dup(file.fileno())
    os.ftruncate(descriptor, workers * (_COUNT.size + SLOTS * _SLOT_SIZE))
    return descriptor


class SiblingLog:
    def __init__(self, descriptor: int, index: int, workers: int) -> None:
        self._descriptor = descriptor
        self._index = index
        self._counts = struct.Struct(f"={workers}Q")
        self._seen = list(self._read_counts())

    def write(self, purge: Purge, *, announced: bool) -> None:
        entry = msgspec.msgpack.encode(_shortened(purge))
        count = self._seen[self._index]
        slot = _ENTRY.pack(announced, len(entry)) + entry
        os.pwrite(self._descriptor, slot[:_SLOT_SIZE], self._offset(self._index, count))
        os.pwrite(self._descriptor, _COUNT.pack(count + 1), self._index * _COUNT.size)
        self._seen[self._index] += 1

    def read(self, *, in_touch: bool) -> Sequence[Purge | None]:
        """Return the other workers' purges since the last call. None stands for lost ones.

        A worker that is `in_touch` has already received those that were announced through Redis.
        """
        before, self._seen = self._seen, list(self._read_counts())
        if before == self._seen:
            return ()
        entries = [
            self._read_slot(index, count)
            for index, (start, stop) in enumerate(zip(before, self._seen, strict=True))
            for count in range(start, min(stop, start + SLOTS))
        ]
        # The counts are read again, because a writer may have gone round its ring meanwhile.
        written = (stop - start for start, stop in zip(before, self._read_counts(), strict=True))
        if max(written) >= SLOTS:
            return [None]
        return [purge for purge, announced in entries if not (announced and in_touch)]

    def _read_counts(self) -> tuple[int, ...]:
        return self._counts.unpack(os.pread(self._descriptor, self._counts.size, 0))

    def _read_slot(self, index: int, count: int) -> tuple[Purge | None, bool]:
        slot = os.pread(self._descriptor, _SLOT_SIZE, self._offset(index, count))
        announced, length = _ENTRY.unpack_from(slot)
        try:
            return _decode(slot[_ENTRY.size :][:length]), announced
        except UNREADABLE:
            return None, announced

    def _offset(self, index: int, count: int) -> int:
        return self._counts.size + (index * SLOTS + count % SLOTS) * _SLOT_SIZE


def _shortened(purge: Purge) -> Purge:
    """Return a purge that fits a slot and covers at least as much. Only Redis needs `names`."""
    if len(purge.value) <= _LONGEST_VALUE:
        return Purge(purge.kind, purge.publisher, purge.value)
    if purge.kind is PurgeKind.TAG:
        return Purge(PurgeKind.PUBLISHER, purge.publisher)
    return Purge(PurgeKind.PREFIX, purge.publisher, purge.value[:_LONGEST_VALUE])
