"""Parsed requests on disk, read back in time order as often as needed.

A trace is parsed once, since standard input cannot be read twice and the warm-up is a share of a
count that is known only at the end. Each batch is sorted and written in chunks. Reading takes the
chunks by their first time, and lets go of whatever precedes the next chunk's. So logs that are
slightly unordered, reversed or joined in the wrong order need only a few chunks in memory.
"""

import os
import tempfile
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

Rows = NDArray[np.void]

ROW = np.dtype([("time", "f8"), ("line", "i8"), ("object", "u4"), ("size", "i8"), ("origin", "f8")])
_CHUNK = 2048
_READ_AHEAD = 8 * _CHUNK


class TraceSpool:
    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(prefix="tenure-trace-")  # noqa: SIM115
        self._chunks: list[tuple[float, int, int, int]] = []  # first time and line, offset, length
        self.rows = 0
        self.earliest = np.inf
        self.latest = -np.inf

    def write(self, blocks: Sequence[Rows]) -> None:
        rows = _in_order(np.concatenate(blocks))
        for start in range(0, len(rows), _CHUNK):
            chunk = rows[start : start + _CHUNK]
            first, last = float(chunk["time"][0]), float(chunk["time"][-1])
            self._chunks.append((first, int(chunk["line"][0]), self._file.tell(), chunk.nbytes))
            self._file.write(chunk.tobytes())
            self.earliest, self.latest = min(self.earliest, first), max(self.latest, last)
        self._file.flush()
        self.rows += len(rows)

    def read(self) -> Iterator[Rows]:
        """Blocks of rows by time. Rows with equal times keep the order of their lines."""
        held = np.empty(0, dtype=ROW)
        fresh: list[Rows] = []
        for time, line, offset, length in sorted(self._chunks):
            if len(fresh) * _CHUNK >= max(_READ_AHEAD, len(held)):
                held, fresh = _in_order(np.concatenate([held, *fresh])), []
                tied = (held["time"] == time) & (held["line"] < line)
                due = np.count_nonzero((held["time"] < time) | tied)
                yield held[:due]
                held = held[due:]
            fresh.append(np.frombuffer(os.pread(self._file.fileno(), length, offset), dtype=ROW))
        yield _in_order(np.concatenate([held, *fresh]))

    def close(self) -> None:
        self._file.close()


def _in_order(rows: Rows) -> Rows:
    return rows[np.lexsort((rows["line"], rows["time"]))]
