"""Frees space at the hard limit. The controller picks from the soonest deadlines of all shards."""

import bisect
import math
from collections.abc import Container, Hashable
from operator import attrgetter

from tenure.control.entry import Entry
from tenure.control.eviction import Prospect
from tenure.manager.state import ManagerState
from tenure.store.lines import Line, Placement

_PER_SHARD = 16
_LEAST_CANDIDATES = 64
_MOST_CANDIDATES = 8192
# At once, after a cut in capacity. Choosing more would stall the loop.
_MOST_TRIMMED = 768
_ATTEMPTS = 8
_KEPT_SECONDS = 1.0
_EVICTION_STEP = 256

_deadline = attrgetter("deadline")


class Evictor:
    """Keeps the head of the ledger between calls, so that a miss at the limit need not read it."""

    def __init__(self, state: ManagerState, recently_hit: Container[bytes]) -> None:
        self._state = state
        self._recently_hit = recently_hit
        self._candidates: list[Line] = []
        self._horizon = self._forgot_at = 0.0
        self._chosen: dict[bytes, Line] = {}
        self._entries: dict[Hashable, tuple[Line, Entry]] = {}
        """The controller weighs the same candidates for one newcomer after another."""

    def forget(self) -> None:
        """Call whenever deadlines may have moved."""
        self._candidates = []
        self._horizon = 0.0
        self._chosen = {}
        self._entries = {}
        self._forgot_at = self._state.now()

    def tidy(self) -> None:
        """In place of `forget`, for a short while: `evict` notices a deadline that has moved."""
        now = self._state.now()
        if not 0 <= now - self._forgot_at < _KEPT_SECONDS or self._horizon == math.inf:
            self.forget()
        else:
            self._chosen = {}
            del self._candidates[: bisect.bisect_right(self._candidates, now, key=_deadline)]

    def note_stored(self, line: Line) -> None:
        if line.deadline <= self._horizon:
            bisect.insort(self._candidates, line, key=_deadline)

    async def choose(
        self,
        newcomer: Entry | None,
        needed: int,
        busy: Container[bytes],
        prospect: Prospect | None = None,
    ) -> int | None:
        """Mark victims for `evict`. Returns their space, or None if the newcomer stays out."""
        state = self._state
        await self._look_further(needed, _MOST_CANDIDATES if newcomer else _MOST_TRIMMED)
        chosen, recently_hit = self._chosen, self._recently_hit
        candidates = (
            self._entry(line)
            for line in self._candidates
            if not (line.id in chosen or line.id in busy or line.id in recently_hit)
        )
        victims = state.controller.make_room(newcomer, needed, candidates, state.now(), prospect)
        if victims is None:
            return None
        for victim in victims:
            line = self._entries[victim.key][0]
            chosen[line.id] = line
        return sum(state.controller.plan.space(victim.size) for victim in victims)

    async def evict(self, needed: int, busy: Container[bytes]) -> bool:
        """Remove the marked victims, and more if some have got away, until `needed` is free."""
        for _ in range(_ATTEMPTS):
            needed -= await self._remove_chosen()
            if needed <= 0:
                return True
            self.forget()
            if not await self.choose(None, needed, busy):
                return False
        return needed <= await self._remove_chosen()

    async def yield_to_maxmemory(self, refused: list[Placement], busy: Container[bytes]) -> None:
        """Redis's own limit is below our capacity, and is a hard limit too.

        Were nothing evicted, the cache would look roomy to the controller, and would keep its old
        contents for ever.
        """
        space = self._state.controller.plan.space
        await self.evict(2 * sum(space(each.size) for each in refused), busy)

    def _entry(self, line: Line) -> Entry:
        known = self._entries.get(line.id)
        if known is None or known[0] is not line:
            known = self._entries[line.id] = (line, self._state.entry(line))
        return known[1]

    async def _look_further(self, needed: int, most: int) -> None:
        while self._horizon < math.inf and len(self._candidates) - len(self._chosen) < most:
            if self._suffice(2 * needed):  # Some will be passed over.
                return
            lines, self._horizon = await self._state.ledger.soonest(_PER_SHARD, self._horizon)
            self._candidates += lines

    def _suffice(self, needed: int) -> bool:
        if len(self._candidates) - len(self._chosen) < _LEAST_CANDIDATES:
            return False
        space = self._state.controller.plan.space
        for line in self._candidates:
            if line.id not in self._chosen and (needed := needed - space(line.size)) <= 0:
                return True
        return False

    async def _remove_chosen(self) -> int:
        state = self._state
        self._candidates = [line for line in self._candidates if line.id not in self._chosen]
        chosen, self._chosen = list(self._chosen.values()), {}
        freed = 0
        for start in range(0, len(chosen), _EVICTION_STEP):
            lines = chosen[start : start + _EVICTION_STEP]
            now = state.now()
            for line, removed in zip(lines, await state.ledger.evict(lines), strict=True):
                if not removed:
                    continue
                freed += state.controller.plan.space(line.size)
                if line.deadline <= now:
                    state.note_expiry(line, line.deadline)
                else:
                    state.note_eviction(line)
        return freed
