"""Chooses the hot objects: those with the most hits for their size, within the budget."""

import math
from collections import OrderedDict

from tenure.cache.copies import Copy
from tenure.cache.hot.entry import HotEntry, HotUrl, weight_of
from tenure.cache.hot.memo import ResponseMemo
from tenure.metrics.families import Cell
from tenure.store.ledger import VARIANT_LIMIT
from tenure.store.objects import StoredObject
from tenure.store.purging.purges import Purge, PurgeKind

WINDOW = 2.0
"""An object needs two hits in this many seconds to become hot. With none, it is idle."""

_LARGEST = 8 * 2**20
_LARGEST_SHARE = 1 / 8
_MOST_COUNTED = 50_000
_MOST_VICTIMS = 256
_FORGOTTEN_AFTER = 30.0


class HotIndex:
    def __init__(self, weight: Cell) -> None:
        self.budget = 0
        self._weight = weight
        self.urls: dict[tuple[bytes, bytes], HotUrl] = {}
        """The key is the scheme and `StoredObject.url`."""
        self.by_id: OrderedDict[bytes, HotEntry] = OrderedDict()
        """The entries are in the order of their last hits."""
        self.memo = ResponseMemo()
        self._counts: dict[bytes, int] = {}
        self._counted_until = 0.0

    def consider(self, copy: Copy, variants: tuple[bytes, ...], now: float) -> bool:
        """Count a hit from the store. Returns whether that has earned the object a copy."""
        stored = copy.stored
        if (held := self.by_id.get(stored.id)) is not None:
            if held.copy.stored.stamp == stored.stamp:
                self._name_variants(self.urls[stored.scheme, stored.url], variants)
                return False
            self.drop(stored.id)
        hits = self._count(stored.id, now)
        if hits < 2 or not self.takes(stored.length):
            return False
        if not self._make_room(weight_of(copy), hits / WINDOW, now):
            return False
        self._add(HotEntry(copy, hits / WINDOW, now), variants)
        return True

    def takes(self, length: int) -> bool:
        return self.budget > 0 and length <= min(_LARGEST, self.budget * _LARGEST_SHARE)

    def fill(self, copy: Copy, checked_at: float) -> None:
        """Keep a copy that is not in the store, in the place of those hit longest ago."""
        stored = copy.stored
        self.drop(stored.id)
        siblings = {hot.copy.stored.id for hot in self._copies_of(stored.scheme, stored.url)}
        if len(siblings) >= VARIANT_LIMIT:
            self.drop(next(id for id in self.by_id if id in siblings))
        if self._make_room(weight_of(copy), math.inf, checked_at):
            hot = HotEntry(copy, 0.0, checked_at, trusted=True)
            others = [
                each.copy.stored.variant for each in self._copies_of(stored.scheme, stored.url)
            ]
            self._add(hot, (stored.variant, *reversed(others)))

    def add_weight(self, id: bytes, amount: int) -> None:
        """Past the budget, the entries that were hit longest ago make room."""
        hot = self.by_id[id]
        hot.weight += amount
        self._weight.inc(amount)
        self.touch(id)
        if hot.weight > self.budget:
            self.drop(id)
        while self._weight.value > self.budget:
            self.drop(next(iter(self.by_id)))

    def drop(self, id: bytes) -> None:
        if (hot := self.by_id.pop(id, None)) is None:
            return
        self._weight.dec(hot.weight)
        stored = hot.copy.stored
        url = self.urls[stored.scheme, stored.url]
        url.responses.clear()  # They hold the body.
        del url.copies[stored.variant]
        if not url.copies:
            del self.urls[stored.scheme, stored.url]

    def drop_url(self, stored: StoredObject) -> None:
        """Drop all its variants, since a change to one may change which of them is best."""
        for hot in self._copies_of(stored.scheme, stored.url):
            self.drop(hot.copy.stored.id)

    def drop_idle(self, now: float) -> None:
        for _ in range(min(len(self.by_id), _MOST_VICTIMS)):
            id, hot = next(iter(self.by_id.items()))
            if now - hot.confirmed_at < _FORGOTTEN_AFTER:
                return
            self.drop(id)

    def touch(self, id: bytes) -> None:
        self.by_id.move_to_end(id)

    def reset(self, budget: int) -> None:
        self.clear()
        self.budget = budget

    def clear(self) -> None:
        self.urls.clear()
        self.by_id.clear()
        self.memo.clear()
        self._weight.set(0)

    def on_purge(self, purge: Purge | None) -> None:
        if purge is None:
            self.clear()
            return
        if purge.kind is PurgeKind.URL:
            suspects = self._copies_of(b"http", purge.value) + self._copies_of(
                b"https", purge.value
            )
        else:
            suspects = list(self.by_id.values())
        for hot in suspects:
            stored = hot.copy.stored
            if purge.covers(stored.publisher, stored.url, stored.tags):
                self.drop(stored.id)

    def _add(self, hot: HotEntry, variants: tuple[bytes, ...]) -> None:
        stored = hot.copy.stored
        self.by_id[stored.id] = hot
        self._weight.inc(hot.weight)
        if (url := self.urls.get((stored.scheme, stored.url))) is None:
            url = self.urls[stored.scheme, stored.url] = HotUrl(hot.copy.prepared.policy)
        url.copies[stored.variant] = hot
        self._name_variants(url, variants)

    def _name_variants(self, url: HotUrl, variants: tuple[bytes, ...]) -> None:
        if variants != url.names:
            url.names = variants

    def _copies_of(self, scheme: bytes, url: bytes) -> list[HotEntry]:
        found = self.urls.get((scheme, url))
        return [] if found is None else list(found.copies.values())

    def _count(self, id: bytes, now: float) -> int:
        if now >= self._counted_until or len(self._counts) >= _MOST_COUNTED:
            self._counts, self._counted_until = {}, now + WINDOW
        hits = self._counts[id] = self._counts.get(id, 0) + 1
        return hits

    def _make_room(self, weight: int, rate: float, now: float) -> bool:
        """Take the place of the copies hit longest ago, if together they earn fewer hits."""
        needed = self._weight.value + weight - self.budget
        victims: list[bytes] = []
        for id, hot in self.by_id.items():
            if needed <= 0:
                break
            if now - hot.confirmed_at < WINDOW:
                rate -= hot.rate * min(needed / hot.weight, 1)
            if rate <= 0 or len(victims) == _MOST_VICTIMS:
                return False
            victims.append(id)
            needed -= hot.weight
        if needed > 0:
            return False
        for id in victims:
            self.drop(id)
        return True
