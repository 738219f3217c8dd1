"""The simulator's stand-in for Redis: the same ledger, in memory."""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from heapq import heapify, heappop, heappush

from tenure.control.observations import Occupancy
from tenure.control.tracked import TrackedObject

_LEAST_CANDIDATES = 64
_PILE = 50

_Item = tuple[float, int, "ReplayObject"]


class ReplayObject(TrackedObject):
    __slots__ = ("queued", "ticket")
    queued: float  # This is its place in the heap, which is never after its deadline.
    ticket: int  # This identifies its one live item in the heap. It is 0 if it is not stored.


class ReplayStore:
    """A hit only moves a deadline later, so the heap learns of it when the old one comes up."""

    def __init__(self, in_objects: bool) -> None:
        self.objects: dict[Hashable, ReplayObject] = {}
        self.heap: list[_Item] = []
        self.space = 0
        self._in_objects = in_objects
        self._ledger: dict[str, list[int]] = defaultdict(lambda: [0, 0])
        self._tickets = 0
        self._young: dict[Hashable, ReplayObject] = {}
        self._old: dict[Hashable, ReplayObject] = {}
        self.history_limit = 2
        self._unscanned: list[ReplayObject] = []

    @property
    def history_records(self) -> int:
        return len(self._young) + len(self._old)

    def occupancy(self) -> dict[str, Occupancy]:
        return {name: Occupancy(*held) for name, held in self._ledger.items()}

    def recall(self, key: Hashable) -> ReplayObject | None:
        return self._young.pop(key, None) or self._old.pop(key, None)

    def remember(self, tracked: ReplayObject) -> None:
        tracked.deadline, tracked.ticket = 0.0, 0
        self._young[tracked.key] = tracked
        if 2 * len(self._young) >= self.history_limit:
            self._young, self._old = {}, self._young

    def add(self, tracked: ReplayObject) -> None:
        self.objects[tracked.key] = tracked
        held = self._ledger[tracked.publisher]
        held[0] += tracked.size
        held[1] += 1
        self.space += 1 if self._in_objects else tracked.size
        self.queue(tracked)

    def remove(self, tracked: ReplayObject) -> None:
        del self.objects[tracked.key]
        held = self._ledger[tracked.publisher]
        held[0] -= tracked.size
        held[1] -= 1
        self.space -= 1 if self._in_objects else tracked.size
        self.remember(tracked)

    def queue(self, tracked: ReplayObject) -> None:
        self._tickets = tracked.ticket = self._tickets + 1
        tracked.queued = tracked.deadline
        heappush(self.heap, (tracked.deadline, tracked.ticket, tracked))

    def pop_due(self, now: float) -> ReplayObject | None:
        """Takes the object with the soonest deadline off the heap, if that is not after `now`."""
        heap = self.heap
        while heap and heap[0][0] <= now:
            queued, ticket, tracked = heappop(heap)
            if ticket == tracked.ticket:
                if tracked.deadline <= queued:
                    return tracked
                self.queue(tracked)
        return None

    def soonest(self, needed: int, taken: list[ReplayObject]) -> Iterator[ReplayObject]:
        """Candidates for eviction. The caller must queue again those in `taken` that stay."""
        while len(taken) < _LEAST_CANDIDATES or needed > 0:
            tracked = self.pop_due(float("inf"))
            if tracked is None:
                return
            taken.append(tracked)
            needed -= 1 if self._in_objects else tracked.size
            yield tracked

    def scan(self, count: int) -> tuple[list[ReplayObject], bool]:
        """The next stored objects, and whether that completes a pass."""
        if not self._unscanned:
            # Interleaving the objects makes any run of them a fair sample of all ages.
            stored = list(self.objects.values())
            piles = len(stored) // _PILE + 1
            self._unscanned = [tracked for pile in range(piles) for tracked in stored[pile::piles]]
        batch = [tracked for tracked in self._unscanned[-count:] if tracked.ticket]
        del self._unscanned[-count:]
        return batch, not self._unscanned

    def compact(self) -> None:
        """Drop dead items, which a shortened timer leaves in the heap."""
        if len(self.heap) > 3 * len(self.objects) + 64:
            self.heap[:] = [item for item in self.heap if item[1] == item[2].ticket]
            heapify(self.heap)
