"""Fetches that no client waits for: the refresh of a stale copy, and the whole behind a range."""

from dataclasses import replace

from tenure.cache.copies import Copy
from tenure.cache.fetch.coalescing import SharedFetch, queue_key
from tenure.cache.fetch.fetch import Fetch
from tenure.cache.request.context import RequestContext
from tenure.cache.services import Services
from tenure.rules.freshness import compute_freshness
from tenure.rules.messages import Response
from tenure.rules.ranges import parse_content_range
from tenure.rules.storing import reason_not_to_store
from tenure.rules.variants import choose


class BackgroundFetches:
    def __init__(self, services: Services) -> None:
        self._services = services

    def refresh(self, context: RequestContext, stale: Copy) -> None:
        if not self._services.back_off.holds(stale.stored):
            self._begin(context, stale, requests=0)

    def fill_behind_range(
        self, context: RequestContext, stale: Copy | None, part: Response
    ) -> None:
        """Fetch the whole of what a 206 is part of, if that could be stored."""
        hints = self._services.hit_for_miss
        content_range = parse_content_range(part.headers.get(b"content-range"))
        if content_range is None or hints.is_not_admitted(context):
            return
        whole, now = Response(200, b"OK", part.fields), self._services.now()
        freshness = compute_freshness(whole, now, now, context.policy)
        refusal = reason_not_to_store(context.request, whole, freshness, context.policy)
        if refusal or content_range[1] > context.publisher.object_size_limit:
            hints.note_uncacheable(context)
        elif freshness.shareable:
            hints.note_cacheable(context, shareable=True)
            self._begin(context, stale, requests=1)

    def _begin(self, context: RequestContext, stale: Copy | None, requests: int) -> None:
        """Nothing is fetched if somebody is already doing so, or if there is no room."""
        services, resources = self._services, context.publisher.resources
        if not resources.has_room_in_background() or services.hit_for_miss.is_uncacheable(context):
            return
        with services.in_flight.of(context) as in_flight:
            if queue_key(context) in in_flight.queues:
                return
            if choose(in_flight.fills, context.request, context.policy):
                return
            fetch = Fetch(services, _as_get(context), in_flight, stale, requests=requests)
            shared = SharedFetch(fetch, patience=0)
        resources.background.add(1)
        task = services.spawn(shared.finish_alone())
        task.add_done_callback(lambda _: resources.background.add(-1))


def _as_get(context: RequestContext) -> RequestContext:
    """The client's own spelling of the target is left out, since no client gets this response."""
    if context.request.method == b"GET" and context.request.target == context.sent.target:
        return context
    as_get = RequestContext(replace(context.request, method=b"GET"), context.publisher)
    as_get.note_variants(context.siblings)
    return as_get
