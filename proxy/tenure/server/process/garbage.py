"""Schedules Python's garbage collector, because its pauses delay every request in the worker.

Python collects everything once enough objects have grown old, even if reference counts have freed
as many since. In a cache that is every few seconds, and it takes tens of milliseconds to find
nothing, since serving a request leaves no cycles behind. So the young objects are collected often,
while they are few, and the old ones only when memory has grown or minutes have passed.
"""

import gc
import sys
from time import monotonic

# Python's own schedule stays as a last resort, for a burst between two calls of `collect`.
_THRESHOLDS = (20_000, 5, 1_000)
_YOUNG = 1
_GROWTH = 1.5
_LONGEST_INTERVAL = 300.0


class GarbageCollector:
    def __init__(self) -> None:
        """Make it after start-up. It freezes the loaded modules, which cost 30 ms a collection."""
        if not gc.get_freeze_count():
            gc.collect()
            gc.freeze()
            gc.set_threshold(*_THRESHOLDS)
        self._plan_full_collection()

    def collect(self) -> None:
        """Call this a few times a second."""
        if sys.getallocatedblocks() < self._most_blocks and monotonic() < self._deadline:
            gc.collect(_YOUNG)
        else:
            gc.collect()
            self._plan_full_collection()

    def _plan_full_collection(self) -> None:
        self._most_blocks = sys.getallocatedblocks() * _GROWTH
        self._deadline = monotonic() + _LONGEST_INTERVAL
