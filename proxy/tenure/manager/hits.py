"""Gathers hits, and records them in batches so that no hit waits for Redis.

An object's hits are recorded at the next tick, because they may have to save it from expiry. If it
then has a long timer, its later hits wait for the next full round, once a second. So the cost of a
busy object does not grow with its hits.
"""

from collections.abc import Awaitable, Callable, Container, Mapping
from dataclasses import dataclass
from itertools import islice

from tenure.manager.state import ManagerState, useful_part
from tenure.store.ledger.entries import LedgerEntry, PricingInputs, UpdateResult
from tenure.store.objects import URL_ID_LENGTH, StoredObject

# A batch is small, so that it blocks neither Redis nor the event loop for long.
_BATCH = 128
_PENDING_LIMIT = 50_000
_ROUND_SECONDS = 1.0
_LONG_TIMER = 10 * _ROUND_SECONDS


@dataclass(slots=True)
class _Hits:
    publisher: str
    size: int
    first: float
    last: float
    count: int = 1


Change = tuple[LedgerEntry, bytes, float | None]


class HitRecorder:
    def __init__(self, state: ManagerState) -> None:
        self._state = state
        self.pending: dict[bytes, _Hits] = {}
        self.after_recording: Callable[[Mapping[bytes, int]], Awaitable[None]] | None = None
        """This is called after each batch is recorded, with each object's number of hits."""
        self._due: list[bytes] = []
        self._can_wait: set[bytes] = set()
        self._next_round = 0.0
        # Another worker wrote these histories first. The controller has counted the hits already.
        self._conflicted: dict[bytes, _Hits] = {}

    def note(self, stored: StoredObject) -> None:
        now = self._state.now()
        hits = self.pending.get(stored.id)
        if hits is not None:
            hits.last = now
            hits.count += 1
        elif len(self.pending) < _PENDING_LIMIT:
            self.pending[stored.id] = _Hits(stored.publisher, stored.length, now, now)
            if stored.id not in self._can_wait:
                self._due.append(stored.id)

    def hurry(self, id: bytes) -> None:
        """Record the object's hits at the next tick, however long its timer is."""
        if id in self._can_wait:
            self._can_wait.remove(id)
            self._due.append(id)

    def variants_just_hit(self, url_ids: Container[bytes]) -> dict[bytes, list[bytes]]:
        """Return, for each of these URLs, the ids with hits that the next tick will record."""
        found: dict[bytes, list[bytes]] = {}
        for id in self._due:
            if id[:URL_ID_LENGTH] in url_ids:
                found.setdefault(id[:URL_ID_LENGTH], []).append(id)
        return found

    def batches_due(self, every_hit: bool) -> int:
        now = self._state.now()
        if every_hit or not 0 < self._next_round - now <= _ROUND_SECONDS:
            self._next_round = now + _ROUND_SECONDS
            self._due = list(self.pending)
            self._can_wait.clear()
        return -(-max(len(self._due), len(self._conflicted)) // _BATCH)

    def forget(self) -> None:
        self.pending.clear()
        self._due.clear()
        self._conflicted.clear()

    async def record_batch(self) -> None:
        if conflicted := _take(self._conflicted):
            await self._record(conflicted, counted=True)
        due, self._due = self._due[:_BATCH], self._due[_BATCH:]
        if fresh := {id: self.pending.pop(id) for id in due if id in self.pending}:
            await self._record(fresh, counted=False)
            if self.after_recording is not None:
                await self.after_recording({id: hits.count for id, hits in fresh.items()})

    async def _record(self, batch: dict[bytes, _Hits], *, counted: bool) -> None:
        state = self._state
        # This comes before the read, or hits that arrive during it would be due at the next tick.
        self._can_wait.update(batch)
        entries, _ = await state.ledger.read(list(batch))
        state.set_observations_aside()
        changes = [self._decide(entries[id], hits) for id, hits in batch.items()]
        if counted:
            state.controller.take_observations()
        outcomes = await state.ledger.update(changes)
        for (entry, _, deadline), outcome in zip(changes, outcomes, strict=True):
            hits = batch[entry.id]
            short = not entry.version or (deadline or entry.deadline) - hits.last < _LONG_TIMER
            if short or self._has_target(hits.publisher):
                self.hurry(entry.id)
            if outcome is UpdateResult.CONFLICT:
                self._retry_later(entry.id, hits)
            elif deadline is not None and outcome is UpdateResult.EXPIRED:
                state.note_expiry(entry, deadline)
            elif deadline is not None and outcome is UpdateResult.UPDATED:
                state.note_timer(entry.publisher, deadline - hits.last)

    def _has_target(self, publisher: str) -> bool:
        """Whether the publisher has a target hit ratio.

        That ratio is measured correctly only if hits are reported as promptly as misses.
        """
        guarantee = self._state.controller.plan.guarantees.get(publisher)
        return guarantee is not None and guarantee.target_hit_ratio is not None

    def _decide(self, entry: LedgerEntry, hits: _Hits) -> Change:
        state = self._state
        pricing = entry.pricing if entry.version else PricingInputs()
        tracked = state.track_as(entry, hits.publisher, entry.size or hits.size, pricing)
        state.controller.record_requests(tracked, hits.last, True, hits.count, hits.first)
        deadline = useful_part(tracked.deadline, pricing)
        return entry, tracked.pack_history(), None if deadline == entry.deadline else deadline

    def _retry_later(self, id: bytes, hits: _Hits) -> None:
        if earlier := self._conflicted.get(id):
            hits.first, hits.count = earlier.first, hits.count + earlier.count
        self._conflicted[id] = hits


def _take(table: dict[bytes, _Hits]) -> dict[bytes, _Hits]:
    return {id: table.pop(id) for id in list(islice(table, _BATCH))}
