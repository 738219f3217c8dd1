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
from tenure.cache.fetch.outcomes import Arrived
from tenure.cache.request.context import Visit
from tenure.cache.services import Services
from tenure.origin.reply import OriginReply
from tenure.rules.cache_status import Forward
from tenure.rules.invalidation import stands_for_get
from tenure.rules.messages import Response
from tenure.rules.storing import configured_bypass, tags_of
from tenure.rules.validation import CONDITIONS, rewritten
from tenure.store.errors import StoreUnavailableError
from tenure.store.fetch_locks import Claim
from tenure.store.marks import purged_since
from tenure.store.purges import Purge


@dataclass(slots=True, eq=False)
class _Watch:
    """Follows the purges of one POST's URL."""

    visit: Visit
    tags: tuple[bytes, ...]
    own_purges: list[Purge]
    sequence: int | None = None
    """The shard's number just after the POST's own purge."""
    overtaken: bool = False


class Posts:
    def __init__(self, services: Services) -> None:
        self._services = services
        self._watches: set[_Watch] = set()
        services.store.on_purge(self._note_purge)

    def is_cacheable(self, visit: Visit, response: Response) -> bool:
        if not stands_for_get(visit.request, response, self._services.now()):
            return False
        return not (visit.wishes.no_store or configured_bypass(visit.request, visit.policy))

    async def store(
        self,
        visit: Visit,
        reply: OriginReply,
        sent: tuple[float, Claim],
        purges: list[Purge],
        begin: Callable[[list[Purge]], list[asyncio.Task[None]]],
    ) -> tuple[Visit, Arrived] | None:
        """`sent` dates the request. `begin` starts its purges, and is called whatever happens."""
        request_time, before = sent
        watch = _Watch(visit, tags_of(reply.response), purges)
        with contextlib.ExitStack() as cleanup:
            self._watches.add(watch)
            cleanup.callback(self._watches.discard, watch)
            try:
                claim = await self._claim(watch, before, cleanup)
            finally:
                purging = begin(purges)
            if purging:  # A reload may have removed the publisher.
                await asyncio.wait(purging)
            if claim is None or watch.overtaken or watch.sequence is None:
                return None
            # The fetch takes over the lock, so the release in `cleanup` has nothing left to do.
            dated = replace(claim, sequence=watch.sequence)
            claim.held = False
        request = replace(rewritten(visit.request, CONDITIONS, []), method=b"GET")
        as_get = Visit(request, visit.publisher)
        as_get.why = Forward.METHOD
        with self._services.flights.holding(as_get) as flights:
            outcome = Fetch(self._services, as_get, flights, None).adopt(reply, dated, request_time)
        return (as_get, outcome) if isinstance(outcome, Arrived) else None

    async def _claim(
        self, watch: _Watch, before: Claim, cleanup: contextlib.ExitStack
    ) -> Claim | None:
        """Takes the URL's lock, which makes other workers announce their purges of it.

        Returns None if the response must not be stored.
        """
        store, publisher = self._services.store, watch.visit.publisher.name
        try:
            claim = await store.claim(before.id)
            cleanup.callback(store.release, claim)
            overtaken = await purged_since(store.ledger.shards, before, publisher, watch.tags)
        except StoreUnavailableError:
            return None
        return None if overtaken else claim

    def _note_purge(self, purge: Purge | None) -> None:
        for watch in self._watches:
            visit = watch.visit
            if purge is None:
                watch.overtaken = True
            elif not purge.covers(visit.publisher.name, visit.url, watch.tags):
                continue
            elif any(purge is own for own in watch.own_purges):
                watch.sequence = self._services.store.unshared_claim(visit.id).sequence
            else:
                watch.overtaken = True
