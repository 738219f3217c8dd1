"""What the hot tier holds for one object, and for one URL."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from tenure.cache.copies import Copy
from tenure.cache.exchange import ReusedResponse
from tenure.rules.cookies import MOST_COOKIES, is_excessive
from tenure.rules.deciding_fields import deciding_fields
from tenure.rules.messages import Request
from tenure.rules.policy import Policy
from tenure.rules.variants import choose, choosing_fields
from tenure.store.fleet.membership import Membership

_BYTES_PER_COPY = 1000
_SHORTEST_SPAN = 0.1
_MOST_CHOICES = 16
_LONGEST_CHOICE = 192
_PERSONAL = frozenset({b"authorization", b"cookie"})

_Choosing = tuple[bool, tuple[bytes | None, ...]]
"""Whether the peer is trusted, and the values of the fields that choose a variant."""
RequestKind = bytes | tuple[bool | bytes | None, ...]
"""Ordinary requests for one URL get the same answer if this is equal."""


class LargeBodies:
    """Counts large bodies for as long as they exist. A slow client may outlast a hot entry."""

    def __init__(self) -> None:
        self.size = 0

    def track(self, content: bytes) -> bytes:
        body = _LargeBody(content)
        body.on_free = self._note_freed
        self.size += len(body)
        return body

    def _note_freed(self, size: int) -> None:
        self.size -= size


class _LargeBody(bytes):
    on_free: Callable[[int], None]

    def __del__(self) -> None:
        self.on_free(len(self))


class HotEntry:
    """A copy with its lease. Its moments are on the monotonic clock."""

    __slots__ = ("confirmed_at", "copy", "loading", "rate", "timer_ends", "until", "weight")

    def __init__(self, copy: Copy, rate: float, now: float, *, trusted: bool = False) -> None:
        """A `trusted` copy counts as confirmed at `now`, but only while Redis is unavailable."""
        self.copy = copy
        self.weight = weight_of(copy)
        self.rate = rate
        """This many requests a second hit it in this worker."""
        self.confirmed_at = now
        self.until = now if trusted else 0.0
        """Its lease ends at this moment. It is zero until the copy has been confirmed."""
        self.timer_ends = 0.0
        self.loading = False

    def is_leased(self, membership: Membership, moment: float) -> bool:
        """Whether Redis has vouched for it lately, and no purge can have passed us by since."""
        return moment < self.until and moment < membership.in_touch_until

    def confirm(self, hits: int, asked: float, timer_left: float) -> None:
        self.rate = (self.rate + hits / max(asked - self.confirmed_at, _SHORTEST_SPAN)) / 2
        self.confirmed_at, self.timer_ends = asked, asked + timer_left

    def lease_until(self, moment: float) -> None:
        """A lease never outlasts the object's timer."""
        self.until = min(moment, self.timer_ends)

    def begin_loading(self) -> None:
        self.loading = True

    def take_body(self, body: bytes) -> None:
        self.copy = Copy(replace(self.copy.stored, body=body), self.copy.prepared)


@dataclass(slots=True)
class MemoisedResponse:
    hot: HotEntry
    response: ReusedResponse
    since: float
    until: float
    """These two moments are on the clock of freshness."""


class HotUrl:
    __slots__ = (
        "_choices",
        "_choosing",
        "_deciding",
        "_find_cookie",
        "_names",
        "_personal",
        "_varying",
        "copies",
        "policy",
        "responses",
    )

    def __init__(self, policy: Policy) -> None:
        self.policy = policy
        self.copies: dict[bytes, HotEntry] = {}
        """The key is the variant."""
        self.responses: dict[RequestKind, MemoisedResponse] = {}
        self._deciding = deciding_fields(policy)
        self.names = ()

    @property
    def names(self) -> tuple[bytes, ...]:
        """These are all of the URL's variants in the store, whether or not they are hot."""
        return self._names

    @names.setter
    def names(self, names: tuple[bytes, ...]) -> None:
        self._names, policy = names, self.policy
        self.responses.clear()  # Another variant may now be the best for some request.
        self._choices: dict[_Choosing, bytes | None] = {}
        self._choosing = choosing_fields(names, policy)
        choosing = self._choosing or frozenset()
        self._personal = choosing & _PERSONAL
        self._varying = tuple(choosing - _PERSONAL - {b"accept-encoding"})
        cookies = policy.significant_cookies if b"cookie" in choosing else policy.bypass_cookies
        self._find_cookie = None if cookies is None else cookies.search

    def kind_of(self, request: Request) -> RequestKind | None:
        """Returns None unless it is an ordinary GET, whose answer suits others of its kind."""
        headers = request.headers
        if request.method != b"GET" or not self._deciding.isdisjoint(headers):
            return None
        if self._choosing is None or request.session is not None:
            return None
        if cookie := headers.get(b"cookie"):
            if len(cookie) >= MOST_COOKIES and is_excessive(cookie):  # The length is quicker.
                return None
            if self._find_cookie is not None and self._find_cookie(cookie):
                return None
        codings = headers.get(b"accept-encoding")
        if self._varying or codings is None:
            return (request.peer_trusted, codings, *map(headers.get, self._varying))
        return codings

    def best(self, request: Request) -> HotEntry | None:
        """Returns the variant that a lookup would choose, if it is hot."""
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
