"""What a worker saw since the last tick. The leader merges every worker's and steps once."""

from collections.abc import Iterable
from typing import Annotated, NamedTuple, TypeVar

import msgspec

_Key = TypeVar("_Key")
# These are checked on decoding. One negative count in the state would fail every later step.
_Count = Annotated[int, msgspec.Meta(ge=0)]
_Amount = Annotated[float, msgspec.Meta(ge=0, le=1e300)]
_Requests = Annotated[float, msgspec.Meta(ge=0, le=1e18)]


class Occupancy(NamedTuple):
    bytes: int
    objects: int


class Tally(msgspec.Struct, array_like=True, gc=False):
    """One publisher's traffic."""

    requests: _Count = 0
    hits: _Count = 0
    first_requests: _Count = 0
    arrivals: _Count = 0  # Counts offered objects that were not already stored.
    departures: _Count = 0  # Counts objects that expired or were given no timer.
    pressure: _Amount = 0.0  # Adds up evicted space, weighted by how early it was evicted.
    arrived_space: _Count = 0
    # Adds up the space that was evicted while the publisher was below its floor.
    crowded_space: _Count = 0

    def add(self, other: "Tally") -> None:
        self.requests += other.requests
        self.hits += other.hits
        self.first_requests += other.first_requests
        self.arrivals += other.arrivals
        self.departures += other.departures
        self.pressure += other.pressure
        self.arrived_space += other.arrived_space
        self.crowded_space += other.crowded_space


class Observations(msgspec.Struct, omit_defaults=True, rename={"lru_usage": "claims"}):
    tallies: dict[str, Tally] = {}
    lru_usage: dict[str, _Amount] = {}
    """For each unit, the space-seconds that LRU would have spent on the same requests."""
    reuse: dict[str, dict[int, _Requests]] = {}
    """Counts for frecency's curves, by learner and cell."""

    def __bool__(self) -> bool:
        return bool(self.tallies)

    def merge(self, other: "Observations") -> None:
        for publisher, tally in other.tallies.items():
            if publisher in self.tallies:
                self.tallies[publisher].add(tally)
            else:
                self.tallies[publisher] = msgspec.structs.replace(tally)
        add_counts(self.lru_usage, other.lru_usage.items())
        for learner, cells in other.reuse.items():
            add_counts(self.reuse.setdefault(learner, {}), cells.items())

    def to_bytes(self) -> bytes:
        return msgspec.msgpack.encode(self)

    @classmethod
    def from_bytes(cls, data: bytes) -> "Observations":
        """Decode observations. Unreadable bytes give empty ones."""
        try:
            return msgspec.msgpack.decode(data, type=cls)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            return cls()


def add_counts(totals: dict[_Key, float], counts: Iterable[tuple[_Key, float]]) -> None:
    for key, count in counts:
        totals[key] = totals.get(key, 0.0) + count
