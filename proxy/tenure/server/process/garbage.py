"""Settings for Python's garbage collector, whose pauses every request in the worker waits for."""

import gc

# With the default, 700, the objects of requests under way are examined over and over. Serving a
# request leaves no cycles behind, so there is little to find.
_THRESHOLDS = (10_000, 5, 10)


def tune_garbage_collector() -> None:
    """Call once started. The modules loaded by then would make each full collection take 30 ms."""
    if not gc.get_freeze_count():
        gc.collect()
        gc.freeze()
        gc.set_threshold(*_THRESHOLDS)
