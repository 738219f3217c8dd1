"""Frees space at the hard limit. The controller picks from the soonest deadlines of all shards."""

import bisect
import math
from collections.abc import Container, Hashable
from operator import attrgetter

from tenure.control.tracked import TrackedObject
from tenure.control.victims import RemainingValue
from tenure.manager.state import ManagerState
from tenure.store.ledger.entries import LedgerEntry, Placement

_PER_SHARD = 16
_LEAST_CANDIDATES = 64
_MOST_CANDIDATES = 8192
# This many are evicted at once after a cut in capacity. Choosing more would stall the loop.
_MOST_TRIMMED = 768
_ATTEMPTS = 8
_KEPT_SECONDS = 1.0
_EVICTION_STEP = 256

_deadline = attrgetter("deadline")


class Evictor:
    """Keeps the soonest entries between calls, so that a miss at the limit need not read them."""

    def __init__(self, state: ManagerState, recently_hit: Container[bytes]) -> None:
        self._state = state
        self._recently_hit = recently_hit
        self._candidates: list[LedgerEntry] = []
        self._horizon = self._forgot_at = 0.0
        self._chosen: dict[bytes, LedgerEntry] = {}
        self._tracked_objects: dict[Hashable, tuple[LedgerEntry, TrackedObject]] = {}
        """These are kept because the controller weighs the same candidates for each newcomer."""

    def forget(self) -> None:
        """Drop the candidates. Call this whenever deadlines may have moved."""
        self._candidates = []
        self._horizon = 0.0
        self._chosen = {}
        self._tracked_objects = {}
        self._forgot_at = self._state.now()

    def prune(self) -> None:
        """Drop only expired candidates, unless the list is old.

        That is safe because `evict` notices a deadline that has moved.
        """
        now = self._state.now()
        if not 0 <= now - self._forgot_at < _KEPT_SECONDS or self._horizon == math.inf:
            self.forget()
        else:
            self._chosen = {}
            del self._candidates[: bisect.bisect_right(self._candidates, now, key=_deadline)]

    def note_stored(self, entry: LedgerEntry) -> None:
        if entry.deadline <= self._horizon:
            bisect.insort(self._candidates, entry, key=_deadline)

    async def choose(
        self,
        newcomer: TrackedObject | None,
        needed: int,
        busy: Container[bytes],
        remaining_value: RemainingValue | None = None,
    ) -> int | None:
        """Mark victims for `evict`. Returns their space, or None if the newcomer stays out."""
        state = self._state
        await self._look_further(needed, _MOST_CANDIDATES if newcomer else _MOST_TRIMMED)
        chosen, recently_hit = self._chosen, self._recently_hit
        candidates = (
            self._tracked(entry)
            for entry in self._candidates
            if not (entry.id in chosen or entry.id in busy or entry.id in recently_hit)
        )
        victims = state.controller.choose_victims(
            newcomer, needed, candidates, state.now(), remaining_value
        )
        if victims is None:
            return None
        for victim in victims:
            entry = self._tracked_objects[victim.key][0]
            chosen[entry.id] = entry
        return sum(state.controller.plan.space(victim.size) for victim in victims)

    async def evict(self, needed: int, busy: Container[bytes]) -> bool:
        """Remove the marked victims until `needed` is free. Others replace any that were hit."""
        for _ in range(_ATTEMPTS):
            needed -= await self._remove_chosen()
            if needed <= 0:
                return True
            self.forget()
            if not await self.choose(None, needed, busy):
                return False
        return needed <= await self._remove_chosen()

    async def yield_to_maxmemory(self, refused: list[Placement], busy: Container[bytes]) -> None:
        """Evict because Redis has reached its `maxmemory`, although the capacity is not used up.

        Without this, the controller would see free space, and would keep the old objects for ever.
        """
        space = self._state.controller.plan.space
        await self.evict(2 * sum(space(each.size) for each in refused), busy)

    def _tracked(self, entry: LedgerEntry) -> TrackedObject:
        known = self._tracked_objects.get(entry.id)
        if known is None or known[0] is not entry:
            known = self._tracked_objects[entry.id] = (entry, self._state.track(entry))
        return known[1]

    async def _look_further(self, needed: int, most: int) -> None:
        while self._horizon < math.inf and len(self._candidates) - len(self._chosen) < most:
            if self._suffice(2 * needed):  # Some candidates will be skipped.
                return
            entries, self._horizon = await self._state.ledger.soonest(_PER_SHARD, self._horizon)
            self._candidates += entries

    def _suffice(self, needed: int) -> bool:
        if len(self._candidates) - len(self._chosen) < _LEAST_CANDIDATES:
            return False
        space = self._state.controller.plan.space
        for entry in self._candidates:
            if entry.id not in self._chosen and (needed := needed - space(entry.size)) <= 0:
                return True
        return False

    async def _remove_chosen(self) -> int:
        state = self._state
        self._candidates = [entry for entry in self._candidates if entry.id not in self._chosen]
        chosen, self._chosen = list(self._chosen.values()), {}
        freed = 0
        for start in range(0, len(chosen), _EVICTION_STEP):
            entries = chosen[start : start + _EVICTION_STEP]
            now = state.now()
            for entry, removed in zip(entries, await state.ledger.evict(entries), strict=True):
                if not removed:
                    continue
                freed += state.controller.plan.space(entry.size)
                if entry.deadline <= now:
                    state.note_expiry(entry, entry.deadline)
                else:
                    state.note_eviction(entry)
        return freed
