"""Finds the copy that suits a request, among those arriving and those stored."""

from time import monotonic

from tenure.cache.copies import Copy
from tenure.cache.prepared import PreparedObjects
from tenure.cache.request.context import RequestContext
from tenure.cache.services import Services
from tenure.rules.answers import wanted_ranges
from tenure.rules.cache_status import Forward
from tenure.rules.freshness import Use
from tenure.rules.ranges import starts_beyond
from tenure.rules.variants import choose
from tenure.store.errors import StoreUnavailableError
from tenure.store.objects import StoredObject, Variants, variant_id

NEAR = 2**20
"""A range waits for at most this many bytes that it does not want."""

_MOST_CANDIDATES = 3
_NO_VARIANTS: tuple[bytes, ...] = (b"",)


class Lookup:
    def __init__(self, services: Services) -> None:
        self._services = services
        self._prepared = PreparedObjects()

    async def find(self, context: RequestContext) -> Copy | None:
        """A stored copy may be stale. An arriving one can be served as it is."""
        services, variants = self._services, _NO_VARIANTS
        if monotonic() >= services.store.membership.in_touch_until:
            await services.store.hear_of_purges()
        if arriving := self._best_arrival(context):
            if self._ready(arriving, context):
                return arriving
            if arriving.whole and arriving.arrival is not None:
                await arriving.arrival.over.wait()  # Then it can be revalidated.
        if copy := services.hot.find(context):
            return copy
        try:
            found = await services.store.lookup(context.id)
            if found is None and context.kind in services.uncacheable:
                services.absent.add(context.id)
            elif isinstance(found, Variants):
                variants = found.names
                found = await self._look_up_variant(context, found)
        except StoreUnavailableError:
            services.store.hear_siblings()
            return services.hot.find_in_outage(context)
        if found is None:
            return None
        copy = Copy(found, self._prepared.of(found, context.policy))
        if copy.suits(context):
            services.hot.consider(context, copy, variants)
            return copy
        context.why = Forward.REQUEST
        return None

    def is_pointless(self, context: RequestContext) -> bool:
        """Nothing was stored a moment ago, and such a request's response cannot be."""
        services = self._services
        if context.id not in services.absent or context.kind not in services.uncacheable:
            return False
        flights = services.flights.by_id.get(context.id)
        return flights is None or not flights.arrivals

    def has_arrived(self, context: RequestContext) -> bool:
        """Whether `find` would now return an arriving copy."""
        arriving = self._best_arrival(context)
        return arriving is not None and self._ready(arriving, context)

    async def _look_up_variant(
        self, context: RequestContext, variants: Variants
    ) -> StoredObject | None:
        context.see(variants.names)
        context.why = Forward.VARY_MISS
        # The list may name a variant whose timer has just ended.
        for name in choose(variants.names, context.request, context.policy)[:_MOST_CANDIDATES]:
            found = await self._services.store.lookup(variant_id(context.id, name))
            if isinstance(found, StoredObject):
                return found
        return None

    def _best_arrival(self, context: RequestContext) -> Copy | None:
        flights = self._services.flights.by_id.get(context.id)
        if flights is None or not flights.arrivals:
            return None
        context.see(tuple(flights.arrivals))
        names = choose(flights.arrivals, context.request, context.policy)
        return flights.arrivals[names[0]] if names else None

    def _ready(self, copy: Copy, context: RequestContext) -> bool:
        now = self._services.now()
        if copy.prepared.freshness.use(context.directives, now) is Use.VALIDATE:
            return False
        if not copy.may_be_shared_with(context):
            return False
        spool = copy.spool
        if spool is None:
            return True
        if spool.stalled_for(context.policy.shared_fetch_timeout):
            return False
        if copy.arrival is not None and copy.arrival.ignores_ranges:
            return True
        specs = wanted_ranges(context.request, copy.stored.response, now)
        return not starts_beyond(specs, spool.size + NEAR, spool.length)
