"""Tunes Python's garbage collector, because its pauses delay every request in the worker."""

import gc

# With the default, 700, the objects of requests under way are examined over and over. Serving a
# request leaves no cycles behind, so there is little to find.
_THRESHOLDS = (10_000, 5, 10)


def tune_garbage_collector() -> None:
    """Call this after start-up. It freezes the loaded modules, which cost 30 ms a collection."""
    if not gc.get_freeze_count():
        gc.collect()
        gc.freeze()
        gc.set_threshold(*_THRESHOLDS)
