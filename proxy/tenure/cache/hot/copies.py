"""One object in the hot tier, and one URL's."""

import math
from typing import ClassVar

from tenure.cache.copies import Copy
from tenure.cache.delivery import ready_answer
from tenure.cache.exchange import ReadyAnswer
from tenure.rules import cache_status
from tenure.rules.messages import Request
from tenure.rules.policy import Policy
from tenure.rules.results import Result
from tenure.rules.variants import choose, differ_only_in_coding

_BYTES_PER_COPY = 1000
_MOST_CHOICES = 16
_LONGEST_CHOICE = 64


class LargeBody(bytes):
    """Counts for as long as it exists, since a slow client may hold it after its copy has gone."""

    __slots__ = ()
    in_memory: ClassVar[int] = 0

    def __init__(self, _content: bytes) -> None:
        LargeBody.in_memory += len(self)

    def __del__(self) -> None:
        LargeBody.in_memory -= len(self)


class HotCopy:
    __slots__ = ("confirmed_at", "copy", "loading", "rate", "until", "weight")

    def __init__(self, copy: Copy, rate: float, now: float) -> None:
        self.copy = copy
        self.weight = weight_of(copy)
        self.rate = rate
        """Hits a second, in this worker."""
        self.confirmed_at = now
        self.until = 0.0
        """It may be served before this moment. Both are on the monotonic clock."""
        self.loading = False

    def answer(self, request: Request, now: float) -> ReadyAnswer | None:
        status = cache_status.hit(math.floor(self.copy.prepared.freshness.fresh_until - now))
        return ready_answer(request, self.copy, Result.HIT, status, now)


class HotUrl:
    __slots__ = ("_choices", "_names", "copies", "policy")

    def __init__(self, policy: Policy) -> None:
        self.policy = policy
        self.copies: dict[bytes, HotCopy] = {}
        """By variant."""
        self._names: tuple[bytes, ...] = ()
        self._choices: dict[bytes, bytes | None] | None = None

    @property
    def names(self) -> tuple[bytes, ...]:
        """All of the URL's variants in the store, whether or not we have copies."""
        return self._names

    @names.setter
    def names(self, names: tuple[bytes, ...]) -> None:
        if names != self._names:
            self._names = names
            self._choices = {} if differ_only_in_coding(names, self.policy) else None

    @property
    def varies_only_by_coding(self) -> bool:
        return self._choices is not None

    def best(self, request: Request) -> HotCopy | None:
        """The variant that a lookup would choose, if we have it."""
        choices, wanted = self._choices, request.headers.get(b"accept-encoding", b"\n")
        if choices is not None and wanted in choices:
            name = choices[wanted]
        else:
            name = next(iter(choose(self._names, request, self.policy)), None)
            if choices is not None and len(wanted) <= _LONGEST_CHOICE:
                if len(choices) == _MOST_CHOICES:
                    choices.clear()
                choices[wanted] = name
        return None if name is None else self.copies.get(name)


def weight_of(copy: Copy) -> int:
    """About how much memory a copy of it would hold."""
    stored = copy.stored
    return _BYTES_PER_COPY + copy.prepared.weight + 2 * len(stored.url) + stored.length
