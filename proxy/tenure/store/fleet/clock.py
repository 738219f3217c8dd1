"""Gives all the workers of a fleet the same clock."""

import time

_TOLERANCE = 0.005


class FleetClock:
    """Follows the clock of the Redis server that holds the fleet's keys.

    Deadlines, request times and ages written by one node are read by the others, whose own clocks
    may differ.
    """

    def __init__(self) -> None:
        self._offset = time.time() - time.monotonic()

    def now(self) -> float:
        return time.monotonic() + self._offset

    def adjust(self, redis_time: float, sent: float, received: float) -> None:
        """Take a reading that Redis made between two instants of the monotonic clock."""
        least, most = redis_time - received, redis_time - sent
        # A slow round trip is imprecise, so the offset moves only if the reading contradicts it.
        if not least - _TOLERANCE <= self._offset <= most + _TOLERANCE:
            self._offset = min(max(self._offset, least), most)
