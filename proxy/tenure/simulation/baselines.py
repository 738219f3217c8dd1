"""True LRU and FIFO caches, to set beside the controller's result."""

from collections import OrderedDict
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice

from tenure.config.units import Capacity

Requests = Iterable[tuple[float, str, int, str, float]]


@dataclass(frozen=True)
class Misses:
    miss_ratio: float
    byte_miss_ratio: float


class QueueCache:
    """Evicts from the front of a queue. LRU moves an object to the back on a hit; FIFO does not."""

    def __init__(self, capacity: Capacity, *, move_on_hit: bool) -> None:
        self._capacity = capacity
        self._move_on_hit = move_on_hit
        self._queue: OrderedDict[str, int] = OrderedDict()
        self._room = capacity.amount

    def serve(self, requests: Requests) -> Misses:
        queue, room, move_on_hit = self._queue, self._room, self._move_on_hit
        capacity, in_objects = self._capacity.amount, self._capacity.in_objects
        count = misses = total_bytes = missed_bytes = 0
        for _, key, size, _, _ in requests:
            count += 1
            total_bytes += size
            if key in queue:
                if move_on_hit:
                    queue.move_to_end(key)
                continue
            misses += 1
            missed_bytes += size
            space = 1 if in_objects else size
            if space <= capacity:
                queue[key] = space
                room -= space
                while room < 0:
                    room += queue.popitem(last=False)[1]
        self._room = room
        return Misses(misses / max(count, 1), missed_bytes / max(total_bytes, 1))


def run_baseline(name: str, requests: Requests, capacity: Capacity, warmup: int) -> Misses:
    """`name` is "lru" or "fifo". The first `warmup` requests are not counted."""
    cache = QueueCache(capacity, move_on_hit=name == "lru")
    stream = iter(requests)
    cache.serve(islice(stream, warmup))
    return cache.serve(stream)
