"""Works out what the rules say about a stored object once, instead of for every request."""

from collections import OrderedDict
from dataclasses import dataclass, replace

from tenure.cache.esi.recognition import may_be_shell
from tenure.cache.esi.template import Template, decode_template
from tenure.rules import cache_status
from tenure.rules.answers import Representation, edited
from tenure.rules.compression import Negotiable, negotiable
from tenure.rules.directives import MOST_SECONDS, response_directives
from tenure.rules.freshness import Freshness, compute_freshness
from tenure.rules.messages import Fields, Request, Response, size_of
from tenure.rules.policy import Policy
from tenure.store.objects import StoredObject

_BUDGET = 4 * 2**20
_BYTES_PER_FIELD = 250
_BYTES_PER_ENTRY = 1000
_TEMPLATE_GROWTH = 8
"""A decoded template takes about this many times the bytes of a stored one."""


@dataclass(slots=True)
class Prepared:
    policy: Policy
    version: bytes
    response_time: float
    freshness: Freshness
    serves_authorized: bool
    """Whether the origin has said that requests with Authorization may share it."""
    response: Response
    """This is what clients see, without Age and Cache-Status."""
    representation: Representation
    """It has the stored object's length, which a copy that is still filling may not know yet."""
    suspect: bool
    negotiable: Negotiable | None
    """It is set if clients may get the body in another coding."""
    template: Template | None
    """It is empty unless the body is an ESI shell, and None while that is not known."""
    weight: int
    """About how much memory it holds, with the encodings that protocols keep of it."""
    private: bool | None = None
    """`Copy.is_private` keeps its result here."""

    def admits(self, request: Request) -> bool:
        return self.serves_authorized or b"authorization" not in request.headers

    def reuse_fields(self, status: bytes, now: float) -> Fields:
        """The fields that a response gains when the origin was not asked for it."""
        age = min(max(int(now - self.freshness.born), 0), MOST_SECONDS)
        return [(b"Age", b"%d" % age), (cache_status.FIELD, status)]


def prepare(stored: StoredObject, policy: Policy, freshness: Freshness | None = None) -> Prepared:
    if freshness is None:
        times = (stored.request_time, stored.response_time)
        freshness = compute_freshness(stored.response, *times, policy)
        if stored.suspect:
            freshness = _never_served(freshness)
    response = edited(stored.response, policy, also_without=b"age")
    choices = negotiable(stored.response, response, policy, stored.variant)
    head = 3 * size_of(response.fields) + _BYTES_PER_FIELD * len(response.fields)
    heads = head if choices is None else 3 * head
    return Prepared(
        policy=policy,
        version=stored.version,
        response_time=stored.response_time,
        freshness=freshness,
        serves_authorized=response_directives(stored.response.headers).shared_despite_authorization,
        response=response,
        representation=Representation(response, stored.length),
        suspect=stored.suspect,
        negotiable=choices,
        template=decode_template(stored.esi) if may_be_shell(stored.response, policy) else (),
        weight=_BYTES_PER_ENTRY + heads + _TEMPLATE_GROWTH * len(stored.esi),
    )


def _never_served(freshness: Freshness) -> Freshness:
    """No grace applies either, since the object may be one that a hard purge removed."""
    return replace(
        freshness, fresh_until=0, may_be_stale=False, grace=0, error_grace=0, unreachable_grace=0
    )


class PreparedObjects:
    """Keeps the prepared heads of the most recently served objects. It holds no bodies."""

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
