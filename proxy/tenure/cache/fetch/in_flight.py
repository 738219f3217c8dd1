"""The fetches under way in this worker, by URL, so that requests can join them."""

from dataclasses import dataclass, field

from tenure.cache.copies import Copy
from tenure.cache.fetch.wait_queue import Queue
from tenure.cache.request.context import RequestContext
from tenure.store.objects import url_id
from tenure.store.purges import Purge, PurgeKind


@dataclass(slots=True)
class Flights:
    """One URL's. A purge takes it out of the table, so that no later request finds it."""

    id: bytes
    publisher: str
    url: bytes
    queues: dict[bytes, Queue] = field(default_factory=dict)
    arrivals: dict[bytes, Copy] = field(default_factory=dict)
    """By variant."""
    landings: int = 0
    """How many arrivals have ended."""
    sessions: int = 0
    """How many requests that seem to be signed in have gone to the origin by themselves."""
    purged: bool = False
    holders: int = 0

    def concerns(self, purge: Purge) -> bool:
        if purge.kind is not PurgeKind.TAG:
            return purge.covers(self.publisher, self.url, ())
        awaits_head = self.holders > len(self.arrivals)  # Then its tags are not yet known.
        tags = [tag for copy in self.arrivals.values() for tag in copy.stored.tags]
        return purge.reaches(self.publisher) and (awaits_head or purge.value in tags)


class FlightTable:
    def __init__(self) -> None:
        self.by_id: dict[bytes, Flights] = {}

    def enter(self, context: RequestContext) -> Flights:
        flights = self.by_id.get(context.id)
        if flights is None:
            flights = self.by_id[context.id] = Flights(
                context.id, context.publisher.name, context.url
            )
        flights.holders += 1
        return flights

    def leave(self, flights: Flights) -> None:
        flights.holders -= 1
        if not flights.holders and not flights.purged:
            del self.by_id[flights.id]

    def holding(self, context: RequestContext) -> "_Hold":
        return _Hold(self, self.enter(context))

    def on_purge(self, purge: Purge | None) -> None:
        if purge is not None and purge.kind is PurgeKind.URL:
            ids = [url_id(purge.publisher, scheme, purge.value) for scheme in (b"http", b"https")]
        else:
            ids = [id for id, each in self.by_id.items() if purge is None or each.concerns(purge)]
        for id in ids:
            if flights := self.by_id.pop(id, None):
                flights.purged = True


@dataclass(slots=True)
class _Hold:
    """A context manager, written out because `contextmanager` costs a fetch several times more."""

    table: FlightTable
    flights: Flights

    def __enter__(self) -> Flights:
        return self.flights

    def __exit__(self, *_: object) -> None:
        self.table.leave(self.flights)
