"""A response that can answer requests, whether it is in the store or still on its way there."""

from dataclasses import dataclass, field

from tenure.cache.fetch.spool import Spool
from tenure.cache.prepared import Prepared
from tenure.cache.request.context import RequestContext
from tenure.cache.waiting import Latch
from tenure.rules.messages import Request
from tenure.rules.policy import Policy
from tenure.rules.variants import suitability
from tenure.store.objects import StoredObject


@dataclass(slots=True)
class Arrival:
    """The time between a storable response's head and the manager's answer."""

    spool: Spool | None
    """None if the origin confirmed a stored body."""
    requests: int
    """Answered from it, and not yet reported to the manager."""
    ignores_ranges: bool = False
    """The origin sent all of it when asked for a part, so asking for another part is no quicker."""
    over: Latch = field(default_factory=Latch)


@dataclass(slots=True)
class Copy:
    stored: StoredObject
    prepared: Prepared
    arrival: Arrival | None = None

    @property
    def spool(self) -> Spool | None:
        return None if self.arrival is None else self.arrival.spool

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

    def suits(self, context: RequestContext) -> bool:
        return self.suits_request(context.request, context.policy)

    def may_be_shared_with(self, context: RequestContext) -> bool:
        """Whether a request that waited for this very fetch may have it (RFC 9111 section 4)."""
        spool = self.spool
        intact = self.arrival is not None and (spool is None or spool.joinable)
        return intact and self.prepared.freshness.shareable and self.suits(context)
