"""Finds the copy that suits a request: one that is being filled, a hot one, or a stored one."""

from time import monotonic

from tenure.cache.copies import Copy
from tenure.cache.prepared import PreparedObjects
from tenure.cache.request.context import RequestContext
from tenure.cache.services import Services
from tenure.rules.answers import wanted_ranges
from tenure.rules.cache_status import Forward
from tenure.rules.freshness import Use
from tenure.rules.ranges import starts_beyond
from tenure.rules.redirects import leads_back
from tenure.rules.variants import choose
from tenure.store.errors import StoreUnavailableError
from tenure.store.objects import StoredObject, Variants, variant_id

NEAR = 2**20
"""A range waits for at most this many bytes that it does not want."""

_MOST_CANDIDATES = 3
_NO_VARIANTS: tuple[bytes, ...] = (b"",)
_VALIDATE = Use.VALIDATE


class Lookup:
    def __init__(self, services: Services) -> None:
        self._services = services
        self._prepared = PreparedObjects()

    async def find(self, context: RequestContext) -> tuple[Copy | None, Use]:
        """Returns the best copy, and what the request may do with it."""
        in_flight = self._services.in_flight.by_id.get(context.id)
        fills_ended = 0 if in_flight is None else in_flight.fills_ended
        copy = await self._find_once(context)
        if copy is not None and (use := self._use(copy, context)) is not _VALIDATE:
            return copy, use
        # A fill may have ended, or begun, while the store was being asked.
        ended = in_flight is not None and in_flight.fills_ended != fills_ended
        if ended and not self.can_join_fill(context):
            copy = await self._find_once(context)
        if self.can_join_fill(context):
            copy = await self._find_once(context)
        return copy, _VALIDATE if copy is None else self._use(copy, context)

    def can_be_skipped(self, context: RequestContext) -> bool:
        """Whether nothing was stored a moment ago, and such a request's response cannot be."""
        if not self._services.hit_for_miss.needs_no_lookup(context):
            return False
        in_flight = self._services.in_flight.by_id.get(context.id)
        return (in_flight is None or not in_flight.fills) and not context.directives.only_if_cached

    def can_join_fill(self, context: RequestContext) -> bool:
        copy = self._best_fill(context)
        return copy is not None and self._is_joinable(copy, context)

    async def _find_once(self, context: RequestContext) -> Copy | None:
        """A stored copy may be stale. One that is being filled can be served as it is."""
        services, variants = self._services, _NO_VARIANTS
        if monotonic() >= services.store.membership.in_touch_until:
            began = services.now()
            await services.store.wait_for_purges()
            if services.store.may_miss_purges:
                context.distrust_fetches_before(began - services.store.outage_grace)
        if copy := self._best_fill(context):
            if self._is_joinable(copy, context):
                return copy
            if copy.whole and copy.filling is not None:
                await copy.filling.ended.wait()  # Then it can be revalidated.
        if copy := services.hot.find(context):
            return copy
        try:
            found = await services.store.lookup(context.id)
            if found is None:
                services.hit_for_miss.note_empty_lookup(context)
            elif isinstance(found, Variants):
                variants = found.names
                found = await self._find_variant(context, found)
        except StoreUnavailableError:
            services.store.read_sibling_purges()
            return services.hot.find_in_outage(context)
        if found is None:
            return None
        copy = Copy(found, self._prepared.of(found, context.policy))
        # A redirect that was stored under other settings could now be a loop.
        if copy.suits(context) and not leads_back(context.request, found.response, context.policy):
            services.hot.consider(context, copy, variants)
            return copy
        context.note_miss(Forward.REQUEST)
        return None

    def _use(self, copy: Copy, context: RequestContext) -> Use:
        freshness, now, stored = copy.prepared.freshness, self._services.now(), copy.stored
        if copy.filling is not None:  # It was found to be joinable.
            return Use.FRESH if now < freshness.fresh_until else Use.STALE
        use = freshness.use(context.directives, now, stored.soft_purged)
        if use is _VALIDATE:
            backing_off = self._services.back_off.holds(stored)
            if backing_off and freshness.covers_failure(context.directives, now, False):
                return Use.STALE
            fresh = now < freshness.fresh_until and not stored.soft_purged
            context.note_miss(Forward.REQUEST if fresh else Forward.STALE)
        return use

    async def _find_variant(
        self, context: RequestContext, variants: Variants
    ) -> StoredObject | None:
        context.note_variants(variants.names)
        context.note_miss(Forward.VARY_MISS)
        # The list may name a variant whose timer has just ended.
        for name in choose(variants.names, context.request, context.policy)[:_MOST_CANDIDATES]:
            found = await self._services.store.lookup(variant_id(context.id, name))
            if isinstance(found, StoredObject):
                return found
        return None

    def _best_fill(self, context: RequestContext) -> Copy | None:
        in_flight = self._services.in_flight.by_id.get(context.id)
        if in_flight is None or not in_flight.fills:
            return None
        context.note_variants(tuple(in_flight.fills))
        names = choose(in_flight.fills, context.request, context.policy)
        return in_flight.fills[names[0]] if names else None

    def _is_joinable(self, copy: Copy, context: RequestContext) -> bool:
        now = self._services.now()
        if copy.prepared.freshness.use(context.directives, now) is _VALIDATE:
            return False
        if not copy.may_be_shared_with(context):
            return False
        spool = copy.spool
        if spool is None:
            return True
        if spool.stalled_for(context.policy.shared_fetch_timeout):
            return False
        if copy.filling is not None and copy.filling.ignores_ranges:
            return True
        specs = wanted_ranges(context.request, copy.stored.response, now)
        return not starts_beyond(specs, spool.size + NEAR, spool.length)
