"""Carries purges between the workers of one node, for the times when Redis does not.

Each worker has a ring of slots in a file that all of them share, and a count of what it has written
there. A writer never waits for a reader. A reader that is not in touch with Redis looks at the
counts before it answers from memory, so it has seen every purge that was acknowledged by then.

A worker that cannot reach Redis may have siblings that can. They run its postponed purges before
they renew their leases, which the file also holds, so that the writer knows how long to wait.
"""

import os
import struct
import tempfile
from collections.abc import Sequence
from enum import IntEnum

import msgspec

from tenure.store.errors import UNREADABLE
from tenure.store.purging.purges import Purge, PurgeKind

SLOTS = 4096
_SLOT_SIZE = 512
_LONGEST_VALUE = 320
_PATTERN_OVERHEAD = 48
_ENTRY = struct.Struct("=BH")
_COUNT = struct.Struct("=Q")
_LEASE = struct.Struct("=d")

_decode = msgspec.msgpack.Decoder(Purge).decode


class Progress(IntEnum):
    """How far a purge had got when it was written."""

    POSTPONED = 0
    IN_REDIS = 1
    ANNOUNCED = 2


def create_file(workers: int) -> int:
    """Create the shared file, and return the descriptor that every worker inherits."""
    if hasattr(os, "memfd_create"):
        descriptor = os.memfd_create("tenure-purges")
    else:
        with tempfile.TemporaryFile() as file:
            descriptor = os.dup(file.fileno())
    os.ftruncate(descriptor, workers * (_COUNT.size + _LEASE.size + SLOTS * _SLOT_SIZE))
    return descriptor


class SiblingLog:
    def __init__(self, descriptor: int, index: int, workers: int) -> None:
        self._descriptor = descriptor
        self._index = index
        self.workers = workers
        self._counts = struct.Struct(f"={workers}Q")
        self._leases = struct.Struct(f"={workers}d")
        self._seen = list(self._read_counts())

    def publish_lease(self, until: float) -> None:
        """Call this before `read`. A writer then sees the lease, or its purge is read."""
        offset = self._counts.size + self._index * _LEASE.size
        os.pwrite(self._descriptor, _LEASE.pack(until), offset)

    def latest_other_lease(self) -> float:
        data = os.pread(self._descriptor, self._leases.size, self._counts.size)
        leases: list[float] = list(self._leases.unpack(data))
        leases[self._index] = 0.0
        return max(leases)

    def write(self, purge: Purge, progress: Progress) -> None:
        for each in purge.one_by_one():
            entry = msgspec.msgpack.encode(_shortened(each))
            count = self._seen[self._index]
            slot = _ENTRY.pack(progress, len(entry)) + entry
            os.pwrite(self._descriptor, slot[:_SLOT_SIZE], self._offset(self._index, count))
            os.pwrite(self._descriptor, _COUNT.pack(count + 1), self._index * _COUNT.size)
            self._seen[self._index] += 1

    def read(self) -> Sequence[tuple[Purge | None, Progress]]:
        """Return the other workers' purges since the last call. None stands for lost ones."""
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
        return [(None, Progress.POSTPONED)] if max(written) >= SLOTS else entries

    def _read_counts(self) -> tuple[int, ...]:
        return self._counts.unpack(os.pread(self._descriptor, self._counts.size, 0))

    def _read_slot(self, index: int, count: int) -> tuple[Purge | None, Progress]:
        slot = os.pread(self._descriptor, _SLOT_SIZE, self._offset(index, count))
        progress, length = _ENTRY.unpack_from(slot)
        try:
            return _decode(slot[_ENTRY.size :][:length]), Progress(progress)
        except UNREADABLE:
            return None, Progress.POSTPONED

    def _offset(self, index: int, count: int) -> int:
        return self._counts.size + self._leases.size + (index * SLOTS + count % SLOTS) * _SLOT_SIZE


def _shortened(purge: Purge) -> Purge:
    """Return a purge that fits a slot and covers at least as much.

    It has no `names`. Only the admin API gives those, and it acknowledges no postponed purge.
    """
    if purge.size + (_PATTERN_OVERHEAD if purge.pattern else 0) <= _LONGEST_VALUE:
        return Purge(purge.kind, purge.publisher, purge.value, purge.soft, pattern=purge.pattern)
    if purge.kind is PurgeKind.TAG:
        return Purge(PurgeKind.PUBLISHER, purge.publisher)
    return Purge(PurgeKind.PREFIX, purge.publisher, purge.value[:_LONGEST_VALUE])
