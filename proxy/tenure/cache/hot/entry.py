"""One object in the hot tier, and one URL's."""

import math
from typing import ClassVar

from tenure.cache.copies import Copy
from tenure.cache.deliver.delivery import ready_answer
from tenure.cache.exchange import ReadyAnswer
from tenure.rules import cache_status
from tenure.rules.fingerprint import DECIDING_BY_PRESENCE, also_deciding
from tenure.rules.messages import Request
from tenure.rules.policy import Policy
from tenure.rules.results import Result
from tenure.rules.variants import choose, choosing_fields

_BYTES_PER_COPY = 1000
_MOST_CHOICES = 16
_LONGEST_CHOICE = 192

_Choosing = tuple[bool, tuple[bytes | None, ...]]
"""Whether the peer is trusted, and the values of the fields that choose a variant."""


class LargeBody(bytes):
    """Counts for as long as it exists, since a slow client may hold it after its copy has gone."""

    __slots__ = ()
    in_memory: ClassVar[int] = 0

    def __init__(self, _content: bytes) -> None:
        LargeBody.in_memory += len(self)

    def __del__(self) -> None:
        LargeBody.in_memory -= len(self)


class HotEntry:
    __slots__ = ("confirmed_at", "copy", "loading", "rate", "timer_ends", "until", "weight")

    def __init__(self, copy: Copy, rate: float, now: float) -> None:
        self.copy = copy
        self.weight = weight_of(copy)
        self.rate = rate
        """Hits a second, in this worker."""
        self.confirmed_at = now
        self.until = 0.0
        """It may be served before this moment. All three are on the monotonic clock."""
        self.timer_ends = 0.0
        """As of its last confirmation."""
        self.loading = False

    def answer(self, request: Request, now: float) -> ReadyAnswer | None:
        status = cache_status.hit(math.floor(self.copy.prepared.freshness.fresh_until - now))
        return ready_answer(request, self.copy, Result.HIT, status, now)


class HotUrl:
    __slots__ = ("_choices", "_choosing", "_deciding", "_names", "_personal", "copies", "policy")

    def __init__(self, policy: Policy) -> None:
        self.policy = policy
        self.copies: dict[bytes, HotEntry] = {}
        """By variant."""
        self.names = ()

    @property
    def names(self) -> tuple[bytes, ...]:
        """All of the URL's variants in the store, whether or not we have copies."""
        return self._names

    @names.setter
    def names(self, names: tuple[bytes, ...]) -> None:
        self._names = names
        self._choices: dict[_Choosing, bytes | None] = {}
        self._choosing = choosing_fields(names, self.policy)
        deciding = also_deciding(self._choosing or frozenset(), self.policy)
        self._deciding = deciding - DECIDING_BY_PRESENCE
        self._personal = deciding & DECIDING_BY_PRESENCE

    def also_deciding(self, request: Request) -> frozenset[bytes] | None:
        """The fields that count besides a likeness. None if the answer is this client's alone."""
        return None if self._is_personal(request) else self._deciding

    def best(self, request: Request) -> HotEntry | None:
        """The variant that a lookup would choose, if we have it."""
        if self._is_personal(request):
            name = self._choose(request)
        else:
            key = request.peer_trusted, tuple(map(request.headers.get, self._choosing or ()))
            name = self._choices[key] if key in self._choices else self._note_choice(request, key)
        return None if name is None else self.copies.get(name)

    def _is_personal(self, request: Request) -> bool:
        return self._choosing is None or not request.headers.keys().isdisjoint(self._personal)

    def _choose(self, request: Request) -> bytes | None:
        return next(iter(choose(self._names, request, self.policy)), None)

    def _note_choice(self, request: Request, key: _Choosing) -> bytes | None:
        name = self._choose(request)
        if sum(map(len, filter(None, key[1]))) <= _LONGEST_CHOICE:
            if len(self._choices) == _MOST_CHOICES:
                self._choices.clear()
            self._choices[key] = name
        return name


def weight_of(copy: Copy) -> int:
    """About how much memory a copy of it would hold."""
    stored = copy.stored
    return _BYTES_PER_COPY + copy.prepared.weight + 2 * len(stored.url) + stored.length
