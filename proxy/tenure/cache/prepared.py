"""What the rules decide about a stored object, worked out once instead of for every request."""

from collections import OrderedDict
from dataclasses import dataclass, replace

from tenure.rules.answers import edited, not_modified_answer
from tenure.rules.directives import MOST_SECONDS, response_directives
from tenure.rules.freshness import Freshness, work_out_freshness
from tenure.rules.messages import Request, Response, head_lines
from tenure.rules.policy import Policy
from tenure.store.objects import StoredObject

_BUDGET = 4 * 2**20
_BYTES_PER_FIELD = 250
_BYTES_PER_ENTRY = 1000


@dataclass(slots=True)
class Prepared:
    policy: Policy
    version: bytes
    response_time: float
    freshness: Freshness
    serves_authorized: bool
    """A request with Authorization wants its own page, unless the origin said there is one only."""
    response: Response
    """As clients see it, less Age and Cache-Status."""
    head: bytes
    """`response` on the wire, with the stored object's Content-Length."""
    suspect: bool = False
    _head_of_304: bytes = b""

    def admits(self, request: Request) -> bool:
        return self.serves_authorized or b"authorization" not in request.headers

    def head_of_304(self) -> bytes:
        if not self._head_of_304:
            answer = not_modified_answer(self.response)
            self._head_of_304 = head_lines(answer.status, answer.reason, answer.fields)
        return self._head_of_304

    def age(self, now: float) -> int:
        return min(max(int(now - self.freshness.born), 0), MOST_SECONDS)

    @property
    def weight(self) -> int:
        """About how much memory it holds."""
        return _BYTES_PER_ENTRY + 3 * len(self.head) + _BYTES_PER_FIELD * len(self.response.fields)


def prepare(stored: StoredObject, policy: Policy, freshness: Freshness | None = None) -> Prepared:
    if freshness is None:
        times = (stored.request_time, stored.response_time)
        freshness = work_out_freshness(stored.response, *times, policy)
        if stored.suspect:
            freshness = _never_served(freshness)
    response = edited(stored.response, policy, also_without=b"age")
    head = head_lines(response.status, response.reason, response.fields)
    if response.status != 204:  # RFC 9110 section 8.6
        head += b"Content-Length: %d\r\n" % stored.length
    return Prepared(
        policy=policy,
        version=stored.version,
        response_time=stored.response_time,
        freshness=freshness,
        serves_authorized=response_directives(stored.response.headers).shared_despite_authorization,
        response=response,
        head=head,
        suspect=stored.suspect,
    )


def _never_served(freshness: Freshness) -> Freshness:
    """No grace applies either, since the object may be one that a hard purge removed."""
    return replace(
        freshness, fresh_until=0, may_be_stale=False, grace=0, error_grace=0, unreachable_grace=0
    )


class PreparedObjects:
    """Those of the objects served last. It holds no bodies."""

    def __init__(self) -> None:
        self._by_id: OrderedDict[bytes, Prepared] = OrderedDict()
        self._weight = 0

    def of(self, stored: StoredObject, policy: Policy) -> Prepared:
        prepared = self._by_id.get(stored.id)
        if (
            prepared is not None
            and prepared.response_time == stored.response_time
            and prepared.version == stored.version
            and prepared.policy is policy
            and prepared.suspect is stored.suspect
        ):
            self._by_id.move_to_end(stored.id)
            return prepared
        if prepared is not None:
            self._weight -= self._by_id.pop(stored.id).weight
        prepared = self._by_id[stored.id] = prepare(stored, policy)
        self._weight += prepared.weight
        while self._weight > _BUDGET:
            self._weight -= self._by_id.popitem(last=False)[1].weight
        return prepared
