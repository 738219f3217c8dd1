"""A response that can answer requests, whether it is in the store or still on its way there."""

from dataclasses import dataclass

from tenure.cache.body_filters import Derived
from tenure.cache.fetch.spool import Spool
from tenure.cache.prepared import Prepared
from tenure.cache.request.context import RequestContext
from tenure.cache.signals import Latch
from tenure.rules.messages import Request
from tenure.rules.policy import Policy
from tenure.rules.privacy import is_private_variant
from tenure.rules.variants import suitability
from tenure.store.objects import StoredObject


class Filling:
    """The state of a copy from its head's arrival until the manager has admitted or refused it."""

    __slots__ = ("_requests", "ended", "ignores_ranges", "spool")

    def __init__(self, spool: Spool | None, requests: int, ignores_ranges: bool = False) -> None:
        self.spool = spool
        """None if the origin has confirmed a stored body."""
        self.ignores_ranges = ignores_ranges
        """The origin sent all of it when asked for a part, so asking again is no quicker."""
        self.ended = Latch()
        self._requests = requests

    def count_requests(self, count: int) -> None:
        self._requests += count

    def take_requests(self) -> int:
        """Returns how many requests it has answered since the last call."""
        count, self._requests = self._requests, 0
        return count


@dataclass(slots=True)
class Copy:
    stored: StoredObject
    prepared: Prepared
    filling: Filling | None = None
    derived: Derived | None = None
    """Only a hot copy has this, once a body filter has needed it."""

    @property
    def spool(self) -> Spool | None:
        return None if self.filling is None else self.filling.spool

    @property
    def length(self) -> int | None:
        spool = self.spool
        return self.stored.length if spool is None else spool.length

    @property
    def whole(self) -> bool:
        spool = self.spool
        return spool is None or spool.whole

    def suits_request(self, request: Request, policy: Policy | None = None) -> bool:
        """Whether it is the right response for the request, however old it may be.

        After a reload, the request's `policy` may differ from the one that the copy began with.
        """
        if not self.prepared.admits(request):
            return False
        return suitability(self.stored.variant, request, policy or self.prepared.policy) > 0

    def is_private(self, request: Request) -> bool:
        """Whether only a visitor's credentials select it. `request` is any that it suits."""
        prepared = self.prepared
        if prepared.private is None:
            prepared.private = is_private_variant(request, self.stored.variant, prepared.policy)
        return prepared.private

    def suits(self, context: RequestContext) -> bool:
        return self.suits_request(context.request, context.policy)

    def may_be_shared_with(self, context: RequestContext) -> bool:
        """Whether a request that waited for this very fetch may have it (RFC 9111 section 4)."""
        spool = self.spool
        intact = self.filling is not None and (spool is None or spool.joinable)
        shareable = intact and self.prepared.freshness.shareable
        return shareable and not self.is_too_early_for(context) and self.suits(context)

    def is_too_early_for(self, context: RequestContext) -> bool:
        return self.stored.request_time < context.earliest_fetch
