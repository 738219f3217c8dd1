"""Answers that the rules gave a moment ago, kept for requests of the same likeness."""

from collections.abc import Callable

from tenure.cache.exchange import ReadyAnswer
from tenure.cache.hot.copies import HotCopy
from tenure.store.membership import Membership
from tenure.store.objects import StoredObject

_MOST_REPEATS = 8192


class HotRepeat:
    """Implements `cache.exchange.Repeat`."""

    __slots__ = ("_answer", "_from", "_hot", "_membership", "_note_request", "_now", "_until")

    def __init__(
        self,
        hot: HotCopy,
        answer: ReadyAnswer,
        answered_at: float,
        now: Callable[[], float],
        membership: Membership,
        note_request: Callable[[StoredObject], None],
    ) -> None:
        self._hot = hot
        self._answer = answer
        self._from = answered_at
        self._until = hot.copy.prepared.freshness.steady_until(answered_at)
        self._now = now
        self._membership = membership
        self._note_request = note_request

    def take(self, moment: float) -> ReadyAnswer | None:
        hot = self._hot
        if moment >= hot.until or moment >= self._membership.in_touch_until:
            return None
        if not self._from <= self._now() < self._until:
            return None
        self._note_request(hot.copy.stored)
        return self._answer


class Repeats:
    """A repeat goes with its copy, so that it holds no body which the budget has let go."""

    def __init__(self) -> None:
        self.by_likeness: dict[bytes, HotRepeat] = {}
        self._by_id: dict[bytes, set[bytes]] = {}
        self._count = 0

    def keep(self, likeness: bytes, id: bytes, repeat: HotRepeat) -> None:
        if self._count >= _MOST_REPEATS:
            self.clear()
        likenesses = self._by_id.setdefault(id, set())
        self._count += likeness not in likenesses
        likenesses.add(likeness)
        self.by_likeness[likeness] = repeat

    def drop(self, id: bytes) -> None:
        for likeness in self._by_id.pop(id, ()):
            self.by_likeness.pop(likeness, None)
            self._count -= 1

    def clear(self) -> None:
        self.by_likeness.clear()
        self._by_id.clear()
        self._count = 0
