"""Stores the response to a POST that says it is also the answer to a GET of its URL.

The POST first purges that URL like any unsafe request, so its response must be dated after that
purge to be stored. This hides every other purge that came while the origin worked on it. Those are
looked for in Redis before the POST's own purge, and listened for until that is done.
"""

import asyncio
import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace

from tenure.cache.fetch.fetch import Fetch
from tenure.cache.fetch.outcomes import Received
from tenure.cache.request.context import RequestContext
from tenure.cache.services import Services
from tenure.origin.reply import OriginReply
from tenure.rules.cache_status import Forward
from tenure.rules.cleaning import cleaned
from tenure.rules.conditional_requests import CONDITIONS, rewritten
from tenure.rules.invalidation import stands_for_get
from tenure.rules.messages import Response
from tenure.rules.storing import configured_bypass
from tenure.rules.tags import tags_of
from tenure.store.errors import StoreUnavailableError
from tenure.store.fetch_locks import FetchLock
from tenure.store.purging.marks import purged_since
from tenure.store.purging.purges import Purge


@dataclass(slots=True, eq=False)
class _Watch:
    """Follows the purges of one POST's URL."""

    context: RequestContext
    tags: tuple[bytes, ...]
    own_purges: list[Purge]
    sequence: int | None = None
    """This was the shard's sequence number just after the POST's own purge."""
    overtaken: bool = False


class CacheablePosts:
    def __init__(self, services: Services) -> None:
        self._services = services
        self._watches: set[_Watch] = set()
        services.store.on_purge(self._note_purge)

    def is_cacheable(self, context: RequestContext, response: Response) -> bool:
        if not stands_for_get(context.request, response, self._services.now()):
            return False
        # A POST reaches the origin with the parameters and cookies that a GET would have lost.
        if cleaned(context.request, context.policy) is not context.request:
            return False
        return not (
            context.directives.no_store or configured_bypass(context.request, context.policy)
        )

    async def store(
        self,
        context: RequestContext,
        reply: OriginReply,
        sent: tuple[float, FetchLock],
        purges: list[Purge],
        begin: Callable[[list[Purge]], list[asyncio.Task[None]]],
    ) -> tuple[RequestContext, Received] | None:
        """`sent` dates the request. `begin` starts its purges, and is called whatever happens."""
        request_time, before = sent
        watch = _Watch(context, tags_of(context.request, reply.response), purges)
        with contextlib.ExitStack() as cleanup:
            self._watches.add(watch)
            cleanup.callback(self._watches.discard, watch)
            try:
                lock = await self._lock(watch, before, cleanup)
            finally:
                purging = begin(purges)
            if purging:  # A reload may have removed the publisher.
                await asyncio.wait(purging)
            if lock is None or watch.overtaken or watch.sequence is None:
                return None
            # The fetch takes over the lock, so the release in `cleanup` has nothing left to do.
            dated = replace(lock, sequence=watch.sequence)
            lock.held = False
        request = replace(rewritten(context.request, CONDITIONS, []), method=b"GET")
        as_get = RequestContext(request, context.publisher)
        as_get.note_miss(Forward.METHOD)
        with self._services.in_flight.of(as_get) as in_flight:
            outcome = Fetch(self._services, as_get, in_flight, None).adopt(
                reply, dated, request_time
            )
        return (as_get, outcome) if isinstance(outcome, Received) else None

    async def _lock(
        self, watch: _Watch, before: FetchLock, cleanup: contextlib.ExitStack
    ) -> FetchLock | None:
        """Takes the URL's lock, which makes other workers announce their purges of it.

        Returns None if the response must not be stored.
        """
        store, publisher = self._services.store, watch.context.publisher.name
        try:
            lock = await store.lock(before.id)
            cleanup.callback(store.release, lock)
            overtaken = await purged_since(store.ledger.shards, before, publisher, watch.tags)
        except StoreUnavailableError:
            return None
        return None if overtaken else lock

    def _note_purge(self, purge: Purge | None) -> None:
        for watch in self._watches:
            context = watch.context
            if purge is None:
                watch.overtaken = True
            elif not purge.covers(context.publisher.name, context.url, watch.tags):
                continue
            elif any(purge is own for own in watch.own_purges):
                watch.sequence = self._services.store.unshared_lock(context.id).sequence
            else:
                watch.overtaken = True
