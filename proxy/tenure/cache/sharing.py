"""Lets one fetch answer every request for its URL, in this worker and in the fleet."""

import asyncio
import contextlib
from dataclasses import replace

from tenure.cache.copies import Copy
from tenure.cache.fetching import Fetch, Inform
from tenure.cache.flights import Flights, Queue
from tenure.cache.outcomes import Arrived, LookAgain, Outcome, Refused
from tenure.cache.services import Services
from tenure.cache.visit import Visit
from tenure.rules.freshness import work_out_freshness
from tenure.rules.messages import Response
from tenure.rules.ranges import parse_content_range
from tenure.rules.storing import reason_not_to_store
from tenure.rules.variants import choose, request_digest, selecting_names
from tenure.store.claims import Claim
from tenure.store.errors import StoreUnavailableError
from tenure.store.objects import variant_id


def queue_key(visit: Visit) -> bytes:
    """Equal for requests that are likely to get the same variant, as far as is known."""
    names = {name for sibling in visit.siblings for name in selecting_names(sibling)}
    return request_digest(visit.request, sorted(names), visit.policy)


class SharedFetch:
    """A fetch in a task of its own, whose outcome goes to a queue."""

    def __init__(
        self,
        services: Services,
        visit: Visit,
        flights: Flights,
        fetch: Fetch,
        patience: float | None,
    ) -> None:
        """If another worker is fetching it: wait `patience` seconds, or with None fetch anyway."""
        self._services = services
        self._flights = flights
        self._key = queue_key(visit)
        self._claim_id = variant_id(visit.id, self._key) if visit.siblings else visit.id
        self._fetch = fetch
        loop = services.loop
        queue = flights.queues.setdefault(self._key, Queue(visit.kind, 0, loop.create_future()))
        queue.deadline = loop.time() + visit.policy.shared_fetch_timeout
        self._queue = queue
        flights.holders += 1
        self._task = services.spawn(self._run(patience))
        self._task.add_done_callback(self._end)

    async def outcome(self, inform: Inform) -> Outcome:
        """For the client that began it."""
        self._fetch.inform = inform
        try:
            return await asyncio.shield(self._task)
        except asyncio.CancelledError:
            self.disown()
            raise

    def disown(self) -> None:
        """Let it carry on with no client of its own."""
        self._fetch.inform = None
        self._task.add_done_callback(_close_refused)

    async def _run(self, patience: float | None) -> Outcome:
        claim = await self._claim()
        if claim.won or patience is None:
            outcome = await self._fetch.run(claim)
        else:
            outcome = LookAgain()
            with contextlib.suppress(StoreUnavailableError):
                if patience:
                    await self._services.store.wait_for_release(self._claim_id, patience)
        self._settle(outcome)
        return outcome

    async def _claim(self) -> Claim:
        try:
            return await self._services.store.claim(self._claim_id)
        except StoreUnavailableError:
            return self._services.store.unshared_claim(self._claim_id)

    def _settle(self, outcome: Outcome) -> None:
        if not self._queue.outcome.done():
            self._queue.outcome.set_result(outcome)
            del self._flights.queues[self._key]
            # Counted here, because a small body reaches the keeper before the waiters wake.
            if isinstance(outcome, Arrived) and (arrival := outcome.copy.arrival):
                arrival.requests += sum(map(outcome.copy.may_be_shared_with, self._queue.waiting))

    def _end(self, _task: object) -> None:
        self._settle(LookAgain())
        self._services.flights.leave(self._flights)


def fetch_in_background(services: Services, visit: Visit, old: Copy | None, requests: int) -> None:
    """Refresh or fill the object, unless somebody is already doing so."""
    if visit.kind in services.uncacheable:
        return
    with services.flights.holding(visit) as flights:
        if queue_key(visit) in flights.queues:
            return
        if choose(flights.arrivals, visit.request, visit.policy):
            return
        if visit.request.method != b"GET":
            siblings = visit.siblings
            visit = Visit(replace(visit.request, method=b"GET"), visit.publisher)
            visit.siblings = siblings
        fetch = Fetch(services, visit, flights, old, requests=requests)
        SharedFetch(services, visit, flights, fetch, patience=0).disown()


def fill_behind_range(services: Services, visit: Visit, old: Copy | None, part: Response) -> None:
    """Fetch the whole of what a 206 is part of, if that could be stored."""
    content_range = parse_content_range(part.headers.get(b"content-range"))
    if content_range is None or visit.id in services.declined:
        return
    whole, now = Response(200, b"OK", part.fields), services.now()
    freshness = work_out_freshness(whole, now, now, visit.policy)
    refusal = reason_not_to_store(visit.request, whole, freshness, visit.policy)
    if refusal or content_range[1] > services.object_size_limit:
        services.uncacheable.add(visit.kind)
    elif freshness.shareable:
        services.uncacheable.discard(visit.kind)
        fetch_in_background(services, visit, old, requests=1)


def _close_refused(task: asyncio.Task[Outcome]) -> None:
    if not task.cancelled() and task.exception() is None:
        outcome = task.result()
        if isinstance(outcome, Refused):
            outcome.reply.close()
