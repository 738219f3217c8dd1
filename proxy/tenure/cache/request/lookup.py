"""Finds the copy that suits a request, among those arriving and those stored."""

from time import monotonic

from tenure.cache.copies import Copy
from tenure.cache.prepared import PreparedObjects
from tenure.cache.request.context import Visit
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


class Finder:
    def __init__(self, services: Services) -> None:
        self._services = services
        self._prepared = PreparedObjects()

    async def find(self, visit: Visit) -> Copy | None:
        """A stored copy may be stale. An arriving one can be served as it is."""
        services, variants = self._services, _NO_VARIANTS
        if monotonic() >= services.store.membership.in_touch_until:
            await services.store.hear_of_purges()
        if arriving := self._best_arrival(visit):
            if self._ready(arriving, visit):
                return arriving
            if arriving.whole and arriving.arrival is not None:
                await arriving.arrival.over.wait()  # Then it can be revalidated.
        if copy := services.hot.find(visit):
            return copy
        try:
            found = await services.store.lookup(visit.id)
            if found is None and visit.kind in services.uncacheable:
                services.absent.add(visit.id)
            elif isinstance(found, Variants):
                variants = found.names
                found = await self._look_up_variant(visit, found)
        except StoreUnavailableError:
            services.store.hear_siblings()
            return services.hot.find_in_outage(visit)
        if found is None:
            return None
        copy = Copy(found, self._prepared.of(found, visit.policy))
        if copy.suits(visit):
            services.hot.consider(visit, copy, variants)
            return copy
        visit.why = Forward.REQUEST
        return None

    def is_pointless(self, visit: Visit) -> bool:
        """Nothing was stored a moment ago, and such a request's response cannot be."""
        services = self._services
        if visit.id not in services.absent or visit.kind not in services.uncacheable:
            return False
        flights = services.flights.by_id.get(visit.id)
        return flights is None or not flights.arrivals

    def has_arrived(self, visit: Visit) -> bool:
        """Whether `find` would now return an arriving copy."""
        arriving = self._best_arrival(visit)
        return arriving is not None and self._ready(arriving, visit)

    async def _look_up_variant(self, visit: Visit, variants: Variants) -> StoredObject | None:
        visit.see(variants.names)
        visit.why = Forward.VARY_MISS
        # The list may name a variant whose timer has just ended.
        for name in choose(variants.names, visit.request, visit.policy)[:_MOST_CANDIDATES]:
            found = await self._services.store.lookup(variant_id(visit.id, name))
            if isinstance(found, StoredObject):
                return found
        return None

    def _best_arrival(self, visit: Visit) -> Copy | None:
        flights = self._services.flights.by_id.get(visit.id)
        if flights is None or not flights.arrivals:
            return None
        visit.see(tuple(flights.arrivals))
        names = choose(flights.arrivals, visit.request, visit.policy)
        return flights.arrivals[names[0]] if names else None

    def _ready(self, copy: Copy, visit: Visit) -> bool:
        now = self._services.now()
        if copy.prepared.freshness.use(visit.wishes, now) is Use.VALIDATE:
            return False
        if not copy.may_be_shared_with(visit):
            return False
        spool = copy.spool
        if spool is None:
            return True
        if spool.stalled_for(visit.policy.shared_fetch_timeout):
            return False
        if copy.arrival is not None and copy.arrival.ignores_ranges:
            return True
        specs = wanted_ranges(visit.request, copy.stored.response, now)
        return not starts_beyond(specs, spool.size + NEAR, spool.length)
