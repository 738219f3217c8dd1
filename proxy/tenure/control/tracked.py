"""What the controller knows about one object, and how its request history is packed."""

import math
import struct
from collections.abc import Hashable

# A later release may append fields under the same version; a reader ignores what follows.
_VERSION = 1
_HISTORY = struct.Struct("<BBdffffff")
_LARGEST_FLOAT = 3e38


class TrackedObject:
    """The caller gives the key, publisher, class, size, origin time and deadline.

    The other fields are the object's request history.
    """

    __slots__ = (
        "began",
        "class_name",
        "cohort",
        "deadline",
        "gap",
        "key",
        "last",
        "origin_seconds",
        "publisher",
        "samples",
        "score",
        "size",
        "timer",
        "timer_price",
    )

    def __init__(
        self,
        key: Hashable,
        publisher: str,
        class_name: str,
        size: int,
        origin_seconds: float = 0.0,
        deadline: float = 0.0,
        history: bytes | None = None,
    ) -> None:
        self.key = key
        self.publisher = publisher
        self.class_name = class_name
        self.size = size
        self.origin_seconds = origin_seconds
        self.deadline = deadline
        self.last = 0.0  # This is when the object was last requested.
        self.began = 0.0  # This is when its timer was last started.
        self.score = 0.0  # This is its decayed count of requests, as of `last`.
        self.gap = 0.0  # This is the mean time between its requests.
        self.samples = 0.0  # The mean is of this many gaps. It is 0 for an unknown object.
        self.timer = 0.0  # The primal algorithms keep a timer, and the price at its last step.
        self.timer_price = 0.0
        self.cohort = 0  # This selects one of frecency's curves.
        if history:
            self._read(history)

    def pack_history(self) -> bytes:
        return _HISTORY.pack(
            _VERSION,
            self.cohort,
            self.last,
            self.last - self.began,
            self.score,
            self.gap,
            self.samples,
            min(self.timer, _LARGEST_FLOAT),
            min(self.timer_price, _LARGEST_FLOAT),
        )

    def _read(self, history: bytes) -> None:
        if len(history) < _HISTORY.size or history[0] != _VERSION:
            return
        _, cohort, last, running, *amounts = _HISTORY.unpack_from(history)
        finite = abs(last) < _LARGEST_FLOAT and math.isfinite(running + sum(amounts))
        score, gap, samples, timer, timer_price = amounts
        if finite and score >= 1 and samples >= 1 and gap > 0 and min(timer, timer_price) >= 0:
            self.cohort, self.last, self.began = cohort, last, last - running
            self.score, self.gap, self.samples = score, gap, samples
            self.timer, self.timer_price = timer, timer_price
