"""Keeps track of this worker's fetches and fills by URL, so that requests can join them."""

from collections.abc import Mapping

from tenure.cache.copies import Copy
from tenure.cache.fetch.wait_queue import WaitQueue
from tenure.cache.request.context import RequestContext
from tenure.store.objects import url_id
from tenure.store.purging.purges import Purge, PurgeKind


class InFlight:
    """The work under way for one URL. It stays in its table for as long as anything holds it.

    A purge takes it out of the table at once, so that no later request finds it. Entering it as a
    context manager holds it.
    """

    __slots__ = (
        "_holders",
        "_id",
        "_publisher",
        "_table",
        "_url",
        "fills",
        "fills_ended",
        "purged",
        "queues",
        "sessions",
    )

    def __init__(self, table: dict[bytes, "InFlight"], context: RequestContext) -> None:
        self._table = table
        self._id, self._publisher, self._url = context.id, context.publisher.name, context.url
        self._holders = 0
        self.queues: dict[bytes, WaitQueue] = {}
        self.fills: dict[bytes, Copy] = {}
        """These copies are being filled, and requests may join them. The key is the variant."""
        self.fills_ended = 0
        self.sessions = 0
        """This many requests that seem to be signed in have gone to the origin by themselves."""
        self.purged = False

    def __enter__(self) -> "InFlight":
        self._holders += 1
        return self

    def __exit__(self, *_: object) -> None:
        self.release()

    def hold(self) -> None:
        self._holders += 1

    def release(self) -> None:
        self._holders -= 1
        if not self._holders and not self.purged:
            del self._table[self._id]

    def open_queue(self, key: bytes, context: RequestContext) -> WaitQueue:
        if (queue := self.queues.get(key)) is None:
            queue = self.queues[key] = WaitQueue(context)
        return queue

    def close_queue(self, key: bytes) -> None:
        del self.queues[key]

    def open_fill(self, copy: Copy) -> None:
        self.fills[copy.stored.variant] = copy

    def close_fill(self, copy: Copy) -> None:
        if self.fills.get(copy.stored.variant) is copy:
            del self.fills[copy.stored.variant]
            self.fills_ended += 1

    def count_sessions(self, change: int) -> None:
        self.sessions += change

    def purge(self) -> None:
        del self._table[self._id]
        self.purged = True

    def is_covered_by(self, purge: Purge) -> bool:
        if purge.kind not in (PurgeKind.TAG, PurgeKind.TAGS):
            return purge.covers(self._publisher, self._url, ())
        if self._holders > len(self.fills):  # A fetch awaits its head, so its tags are not known.
            return purge.reaches(self._publisher)
        tags = [tag for copy in self.fills.values() for tag in copy.stored.tags]
        return purge.covers(self._publisher, self._url, tags)


class InFlightTable:
    def __init__(self) -> None:
        self._by_id: dict[bytes, InFlight] = {}
        self.by_id: Mapping[bytes, InFlight] = self._by_id

    def of(self, context: RequestContext) -> InFlight:
        """The caller must hold the result at once, since only a release removes it."""
        if (in_flight := self._by_id.get(context.id)) is None:
            in_flight = self._by_id[context.id] = InFlight(self._by_id, context)
        return in_flight

    def on_purge(self, purge: Purge | None) -> None:
        table = self._by_id
        if purge is not None and purge.kind is PurgeKind.URL:
            ids = [url_id(purge.publisher, scheme, purge.value) for scheme in (b"http", b"https")]
            covered = [table[id] for id in ids if id in table]
        else:
            covered = [e for e in table.values() if purge is None or e.is_covered_by(purge)]
        for in_flight in covered:
            in_flight.purge()
