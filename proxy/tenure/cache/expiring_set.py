"""A set whose keys expire, of bounded size."""

from collections import OrderedDict
from collections.abc import Callable


class ExpiringSet:
    """A set that forgets each key after `seconds`, or sooner if it is the oldest of too many."""

    def __init__(self, seconds: float, now: Callable[[], float], limit: int = 10_000) -> None:
        self._seconds = seconds
        self._now = now
        self._limit = limit
        self._deadlines: OrderedDict[bytes, float] = OrderedDict()

    def __contains__(self, key: bytes) -> bool:
        deadline = self._deadlines.get(key)
        return deadline is not None and deadline > self._now()

    def __len__(self) -> int:
        return len(self._deadlines)

    def add(self, key: bytes, at_least: float = 0.0) -> None:
        """`at_least` keeps this key for longer than the others. Adding never shortens a stay."""
        deadline = self._now() + max(self._seconds, at_least)
        self._deadlines[key] = max(deadline, self._deadlines.get(key, deadline))
        self._deadlines.move_to_end(key)
        if len(self._deadlines) > self._limit:
            self._deadlines.popitem(last=False)

    def discard(self, key: bytes) -> None:
        self._deadlines.pop(key, None)
