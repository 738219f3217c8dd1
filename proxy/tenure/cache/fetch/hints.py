"""What a worker remembers of recent fetches, so that it does not repeat a useless step.

A hint only chooses how a request reaches the origin. It never makes a response fit to be served.
"""

from collections.abc import Callable

from tenure.cache.expiring_set import ExpiringSet
from tenure.cache.request.context import RequestContext
from tenure.store.objects import StoredObject

HIT_FOR_MISS_SECONDS = 60.0
BACK_OFF_SECONDS = 2.0
_ABSENT_SECONDS = 1.0


class HitForMiss:
    """Knows the URLs for which waiting for another request's fetch, or a lookup, would not pay."""

    def __init__(self, now: Callable[[], float]) -> None:
        self._uncacheable = ExpiringSet(HIT_FOR_MISS_SECONDS, now)
        self._unshareable = ExpiringSet(HIT_FOR_MISS_SECONDS, now)
        self._not_admitted = ExpiringSet(HIT_FOR_MISS_SECONDS, now)
        self._absent = ExpiringSet(_ABSENT_SECONDS, now)

    def is_uncacheable(self, context: RequestContext) -> bool:
        """Whether the last such request got a response that could not be stored."""
        return context.hint_key in self._uncacheable

    def is_unshareable(self, context: RequestContext) -> bool:
        """Whether the last such request got a response that each client must have validated."""
        return context.hint_key in self._unshareable

    def is_not_admitted(self, context: RequestContext) -> bool:
        """Whether it is a large object that was left out, and so not worth fetching for a range."""
        return context.id in self._not_admitted

    def needs_no_lookup(self, context: RequestContext) -> bool:
        """Whether it is uncacheable, and nothing was stored for its URL a moment ago."""
        return context.id in self._absent and context.hint_key in self._uncacheable

    def note_empty_lookup(self, context: RequestContext) -> None:
        if context.hint_key in self._uncacheable:
            self._absent.add(context.id)

    def note_uncacheable(self, context: RequestContext) -> None:
        self._uncacheable.add(context.hint_key)

    def note_cacheable(self, context: RequestContext, *, shareable: bool) -> None:
        self._uncacheable.discard(context.hint_key)
        if shareable:
            self._unshareable.discard(context.hint_key)
        else:
            self._unshareable.add(context.hint_key)

    def note_not_admitted(self, context: RequestContext) -> None:
        self._not_admitted.add(context.id)

    def note_stored(self, context: RequestContext) -> None:
        self._absent.discard(context.id)
        self._not_admitted.discard(context.id)


class BackOff:
    """Knows the stale objects that the origin has just failed to refresh."""

    def __init__(self, now: Callable[[], float]) -> None:
        self._failed = ExpiringSet(BACK_OFF_SECONDS, now)

    def holds(self, stored: StoredObject) -> bool:
        return stored.id in self._failed

    def begin(self, stored: StoredObject, at_least: float = 0.0) -> None:
        self._failed.add(stored.id, at_least)

    def end(self, stored: StoredObject) -> None:
        self._failed.discard(stored.id)
