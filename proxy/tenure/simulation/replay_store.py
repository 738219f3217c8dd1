"""The simulator's stand-in for Redis: the same books, in memory."""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from heapq import heapify, heappop, heappush

from tenure.control.entry import Entry
from tenure.control.observations import Occupancy

_LEAST_CANDIDATES = 64
_PILE = 50

_Item = tuple[float, int, "StoredEntry"]


class StoredEntry(Entry):
    __slots__ = ("queued", "ticket")
    queued: float  # its place in the heap, which is never after its deadline
    ticket: int  # names its one live item in the heap; 0 when it is not stored


class ReplayStore:
    """A hit only moves a deadline later, so the heap learns of it when the old one comes up."""

    def __init__(self, in_objects: bool) -> None:
        self.objects: dict[Hashable, StoredEntry] = {}
        self.heap: list[_Item] = []
        self.space = 0
        self._in_objects = in_objects
        self._ledger: dict[str, list[int]] = defaultdict(lambda: [0, 0])
        self._tickets = 0
        self._young: dict[Hashable, StoredEntry] = {}
        self._old: dict[Hashable, StoredEntry] = {}
        self.history_limit = 2
        self._unscanned: list[StoredEntry] = []

    @property
    def history_records(self) -> int:
        return len(self._young) + len(self._old)

    def occupancy(self) -> dict[str, Occupancy]:
        return {name: Occupancy(*held) for name, held in self._ledger.items()}

    def recall(self, key: Hashable) -> StoredEntry | None:
        return self._young.pop(key, None) or self._old.pop(key, None)

    def remember(self, entry: StoredEntry) -> None:
        entry.deadline, entry.ticket = 0.0, 0
        self._young[entry.key] = entry
        if 2 * len(self._young) >= self.history_limit:
            self._young, self._old = {}, self._young

    def add(self, entry: StoredEntry) -> None:
        self.objects[entry.key] = entry
        held = self._ledger[entry.publisher]
        held[0] += entry.size
        held[1] += 1
        self.space += 1 if self._in_objects else entry.size
        self.queue(entry)

    def remove(self, entry: StoredEntry) -> None:
        del self.objects[entry.key]
        held = self._ledger[entry.publisher]
        held[0] -= entry.size
        held[1] -= 1
        self.space -= 1 if self._in_objects else entry.size
        self.remember(entry)

    def queue(self, entry: StoredEntry) -> None:
        self._tickets = entry.ticket = self._tickets + 1
        entry.queued = entry.deadline
        heappush(self.heap, (entry.deadline, entry.ticket, entry))

    def pop_due(self, now: float) -> StoredEntry | None:
        """Takes the object with the soonest deadline off the heap, if that is not after `now`."""
        heap = self.heap
        while heap and heap[0][0] <= now:
            queued, ticket, entry = heappop(heap)
            if ticket == entry.ticket:
                if entry.deadline <= queued:
                    return entry
                self.queue(entry)
        return None

    def soonest(self, needed: int, taken: list[StoredEntry]) -> Iterator[StoredEntry]:
        """Candidates for eviction. The caller must queue again those in `taken` that stay."""
        while len(taken) < _LEAST_CANDIDATES or needed > 0:
            entry = self.pop_due(float("inf"))
            if entry is None:
                return
            taken.append(entry)
            needed -= 1 if self._in_objects else entry.size
            yield entry

    def scan(self, count: int) -> tuple[list[StoredEntry], bool]:
        """The next stored objects, and whether that completes a pass."""
        if not self._unscanned:
            # Dealing them into piles makes any run of them a fair sample of all ages.
            stored = list(self.objects.values())
            piles = len(stored) // _PILE + 1
            self._unscanned = [entry for pile in range(piles) for entry in stored[pile::piles]]
        batch = [entry for entry in self._unscanned[-count:] if entry.ticket]
        del self._unscanned[-count:]
        return batch, not self._unscanned

    def compact(self) -> None:
        """Drop dead items, which a shortened timer leaves in the heap."""
        if len(self.heap) > 3 * len(self.objects) + 64:
            self.heap[:] = [item for item in self.heap if item[1] == item[2].ticket]
            heapify(self.heap)
