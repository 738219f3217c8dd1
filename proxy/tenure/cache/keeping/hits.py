"""Gathers hits, and books them in batches so that no hit waits for Redis."""

from dataclasses import dataclass
from itertools import islice

from tenure.cache.keeping.desk import Desk, useful_part
from tenure.store.lines import Line, Rebooked, Terms
from tenure.store.objects import StoredObject

# Small enough that neither Redis nor our own loop is held for long by one batch.
_BATCH = 256
_PENDING_LIMIT = 50_000


@dataclass(slots=True)
class _Hits:
    publisher: str
    size: int
    first: float
    last: float
    count: int = 1


Change = tuple[Line, bytes, float | None]


class HitBook:
    def __init__(self, desk: Desk) -> None:
        self._desk = desk
        self.pending: dict[bytes, _Hits] = {}
        # Another worker wrote these histories first. The controller has counted the hits already.
        self._contested: dict[bytes, _Hits] = {}

    def note(self, stored: StoredObject) -> None:
        now = self._desk.now()
        hits = self.pending.get(stored.id)
        if hits is not None:
            hits.last = now
            hits.count += 1
        elif len(self.pending) < _PENDING_LIMIT:
            self.pending[stored.id] = _Hits(stored.publisher, stored.length, now, now)

    def batches_due(self) -> int:
        return -(-max(len(self.pending), len(self._contested)) // _BATCH)

    def forget(self) -> None:
        self.pending.clear()
        self._contested.clear()

    async def book_batch(self) -> None:
        if contested := _take(self._contested):
            await self._book(contested, counted=True)
        if fresh := _take(self.pending):
            await self._book(fresh, counted=False)

    async def _book(self, batch: dict[bytes, _Hits], *, counted: bool) -> None:
        desk = self._desk
        lines, _ = await desk.ledger.read(list(batch))
        desk.set_observations_aside()
        changes = [self._decide(lines[id], hits) for id, hits in batch.items()]
        if counted:
            desk.controller.take_observations()
        outcomes = await desk.ledger.rebook(changes)
        for (line, _, deadline), outcome in zip(changes, outcomes, strict=True):
            hits = batch[line.id]
            if outcome is Rebooked.CONFLICT:
                self._contest(line.id, hits)
            elif deadline is not None and outcome is Rebooked.EXPIRED:
                desk.note_expiry(line, deadline)
            elif deadline is not None and outcome is Rebooked.BOOKED:
                desk.note_timer(line.publisher, deadline - hits.last)

    def _decide(self, line: Line, hits: _Hits) -> Change:
        desk = self._desk
        terms = line.terms if line.version else Terms()
        entry = desk.entry_as(line, hits.publisher, line.size or hits.size, terms)
        desk.controller.book(entry, hits.last, True, hits.count, hits.first)
        deadline = useful_part(entry.deadline, terms)
        return line, entry.record(), None if deadline == line.deadline else deadline

    def _contest(self, id: bytes, hits: _Hits) -> None:
        if earlier := self._contested.get(id):
            hits.first, hits.count = earlier.first, hits.count + earlier.count
        self._contested[id] = hits


def _take(table: dict[bytes, _Hits]) -> dict[bytes, _Hits]:
    return {id: table.pop(id) for id in list(islice(table, _BATCH))}
