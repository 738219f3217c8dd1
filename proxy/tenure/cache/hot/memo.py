"""Memoises the responses that the rules gave a moment ago, for requests of the same fingerprint."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from tenure.cache.exchange import Fingerprinted, MemoEntry, ReusedResponse
from tenure.cache.hot.entry import HotEntry
from tenure.rules.fingerprint import LineFinder, line_finder
from tenure.rules.messages import size_of
from tenure.store.fleet.membership import Membership
from tenure.store.objects import StoredObject

_BUDGET = 4 * 2**20
_BYTES_PER_KEY = 500
_BYTES_PER_HEAD = 400
_LONGEST_KEY = 1024

Key = bytes | tuple[bytes, ...]


@dataclass(slots=True)
class MemoisedResponse:
    hot: HotEntry
    answer: ReusedResponse
    since: float
    until: float
    """These two moments are on the clock of freshness."""
    now: Callable[[], float]
    membership: Membership
    note_request: Callable[[StoredObject], None]

    def take(self, _head: bytes, moment: float) -> ReusedResponse | None:
        hot = self.hot
        if not (hot.is_leased(self.membership, moment) and self.since <= self.now() < self.until):
            return None
        self.note_request(hot.copy.stored)
        return self.answer


@dataclass(slots=True)
class _Branch:
    """Finds the response where more fields decide than a fingerprint has, as under `Vary`."""

    fingerprint: bytes
    find_lines: LineFinder
    memo: Mapping[Key, MemoEntry]

    def take(self, head: bytes, moment: float) -> ReusedResponse | None:
        memoised = self.memo.get((self.fingerprint, *self.find_lines(head)))
        return None if memoised is None else memoised.take(head, moment)


class ResponseMemo:
    """Removing an object also removes its memoised responses, which hold its body."""

    def __init__(self) -> None:
        self.by_key: dict[Key, MemoEntry] = {}
        self._by_id: dict[bytes, dict[Key, int]] = {}
        """For each object, this has its keys and the memory that each holds."""
        self._weight = 0

    def keep(
        self,
        fingerprinted: Fingerprinted,
        also_deciding: frozenset[bytes],
        memoised: MemoisedResponse,
    ) -> None:
        (head, fingerprint), id = fingerprinted, memoised.hot.copy.stored.id
        if len(fingerprint) > _LONGEST_KEY:
            return
        if self._weight >= _BUDGET:
            self.clear()
        weight = len(fingerprint) + size_of(memoised.answer.head.fields) + _BYTES_PER_HEAD
        if not also_deciding:
            self._add(id, fingerprint, memoised, weight)
            return
        find_lines = line_finder(also_deciding)
        key = (fingerprint, *find_lines(head))
        if (length := sum(map(len, key))) <= _LONGEST_KEY:
            self._add(
                id, fingerprint, _Branch(fingerprint, find_lines, self.by_key), len(fingerprint)
            )
            self._add(id, key, memoised, weight + length)

    def drop(self, id: bytes) -> None:
        for key, weight in self._by_id.pop(id, {}).items():
            self.by_key.pop(key, None)
            self._weight -= weight

    def clear(self) -> None:
        self.by_key.clear()
        self._by_id.clear()
        self._weight = 0

    def _add(self, id: bytes, key: Key, memoised: MemoEntry, weight: int) -> None:
        weights = self._by_id.setdefault(id, {})
        self._weight += weight + _BYTES_PER_KEY - weights.get(key, 0)
        weights[key] = weight + _BYTES_PER_KEY
        self.by_key[key] = memoised
