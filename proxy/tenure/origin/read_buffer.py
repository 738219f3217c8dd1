"""The one buffer that a worker's origin connections read into, and the size of each read.

Large reads make a download cheap. But no memory budget sees the bytes until their reader runs, so
a thousand large reads in one turn of the event loop would take hundreds of megabytes. Reads are
therefore large only while few connections are delivering and few are waiting for slow readers.
"""

import asyncio

SMALLEST_READ = 16 * 2**10
LARGEST_READ = 256 * 2**10

# After large reads have brought this much in one turn of the loop, the other reads are small.
_LARGE_BYTES_IN_A_TURN = 8 * 2**20
# This is divided by the number of paused connections, since each of them holds its last read.
_BYTES_FOR_PAUSED = 4 * 2**20


class ReadBuffer:
    """The loop fills it and reports the read in one step, so connections can share it."""

    __slots__ = ("_large_bytes", "_paused", "read_size", "view")

    def __init__(self) -> None:
        self.view = memoryview(bytearray(LARGEST_READ))
        self.read_size = LARGEST_READ
        """The most that one connection may read at present."""
        self._large_bytes = self._paused = 0

    def take(self, size: int) -> bytes:
        """Copy out the bytes that have just been read."""
        if size > SMALLEST_READ:
            if not self._large_bytes:
                asyncio.get_running_loop().call_soon(self._begin_turn)
            self._large_bytes += size
            self._resize()
        return self.view[:size].tobytes()

    def count_paused(self, change: int) -> None:
        """A connection reports 1 when it pauses, and -1 when it resumes or closes."""
        self._paused += change
        self._resize()

    def _begin_turn(self) -> None:
        self._large_bytes = 0
        self._resize()

    def _resize(self) -> None:
        if self._large_bytes >= _LARGE_BYTES_IN_A_TURN:
            self.read_size = SMALLEST_READ
        else:
            share = _BYTES_FOR_PAUSED // (self._paused or 1)
            self.read_size = max(SMALLEST_READ, min(share, LARGEST_READ))
