"""Lets one fetch answer every request for its URL, in this worker and in the fleet."""

import asyncio
import contextlib
from dataclasses import replace
from time import monotonic

from tenure.cache.copies import Copy
from tenure.cache.fetch.fetch import Fetch, Inform
from tenure.cache.fetch.in_flight import Flights
from tenure.cache.fetch.outcomes import Arrived, LookAgain, Outcome, Refused
from tenure.cache.fetch.spool import Spool
from tenure.cache.fetch.wait_queue import Queue, has_failed
from tenure.cache.request.context import RequestContext
from tenure.cache.services import Services
from tenure.rules.freshness import work_out_freshness
from tenure.rules.messages import Response
from tenure.rules.ranges import parse_content_range
from tenure.rules.storing import reason_not_to_store
from tenure.rules.variants import choose, request_digest, selecting_names
from tenure.store.errors import StoreUnavailableError
from tenure.store.fetch_locks import FetchLock
from tenure.store.objects import variant_id


def queue_key(context: RequestContext) -> bytes:
    """Equal for requests that are likely to get the same variant, as far as is known."""
    names = {name for sibling in context.siblings for name in selecting_names(sibling)}
    return request_digest(context.request, sorted(names), context.policy)


class SharedFetch:
    """A fetch in a task of its own, whose outcome goes to a queue.

    Once it has been sent, it goes on whoever leaves. Until then, it ends with its last client.
    """

    def __init__(
        self,
        services: Services,
        context: RequestContext,
        flights: Flights,
        fetch: Fetch,
        patience: float | None,
    ) -> None:
        """If another worker is fetching it: wait `patience` seconds, or with None fetch anyway."""
        self._services = services
        self._flights = flights
        self._key = queue_key(context)
        self._lock_id = variant_id(context.id, self._key) if context.siblings else context.id
        self._fetch = fetch
        fetch.on_send = self._note_sent
        self.defers = patience is not None
        self._wanted = True
        """The client that began it is waiting, or it was begun with no client in mind."""
        self._has_client = self._unsent = False
        self._pinned: Spool | None = None
        self.queue = flights.queues.get(self._key) or Queue(context)
        flights.queues[self._key] = self.queue
        self.queue.add_fetch(self)
        flights.holders += 1
        self._task = services.spawn(self._run(patience))
        self._task.add_done_callback(self._end)

    async def outcome(self, inform: Inform) -> Outcome:
        """For the client that began it."""
        self._fetch.inform, self._has_client = inform, True
        try:
            return await asyncio.shield(self._task)
        except asyncio.CancelledError:
            self._fetch.inform, self._has_client, self._wanted = None, False, False
            self._task.add_done_callback(_close_refused)
            self.drop_if_unwanted()
            raise
        finally:
            if self._pinned is not None:  # The client joins it in this turn.
                self._services.loop.call_soon(self._pinned.unpin)

    async def finish_alone(self) -> None:
        """In place of `outcome`, for a fetch with no client. Returns when its body has ended."""
        self._task.add_done_callback(_close_refused)
        await asyncio.wait([self._task])
        outcome = self.queue.outcome
        if isinstance(outcome, Arrived) and outcome.copy.arrival is not None:
            await outcome.copy.arrival.over.wait()

    def drop_if_unwanted(self) -> None:
        if self._unsent and not (self._wanted or self.queue.waiting):
            self._unsent = False
            self._task.cancel()  # That releases its lock, so other workers stop waiting for it.
            self._withdraw()

    async def _run(self, patience: float | None) -> Outcome:
        lock = await self._lock()
        outcome: Outcome = LookAgain()
        if not (self._wanted or self.queue.waiting):
            self._services.store.release(lock)
        elif lock.won or patience is None:
            self.defers, self._unsent = False, True
            try:
                outcome = await self._fetch.run(lock)
            finally:
                self._unsent = False
        elif patience:
            with contextlib.suppress(StoreUnavailableError):
                await self._wait_for_other_worker(patience)
        if isinstance(outcome, Arrived) and self._has_client and outcome.copy.spool is not None:
            self._pinned = outcome.copy.spool
            self._pinned.pin()
        # A slow origin may refuse a second fetch and still answer the first.
        harmless = has_failed(outcome) and not self.queue.is_first(self)
        if not (isinstance(outcome, LookAgain) or harmless):
            self._settle(outcome)
        self._withdraw()
        return outcome

    async def _wait_for_other_worker(self, patience: float) -> None:
        clock = self.queue.clock
        deadline = clock.now() + patience
        while (left := deadline - clock.now()) > 0:
            gives_up_at = monotonic() + left
            await self._services.store.wait_for_release(self._lock_id, left)
            if monotonic() < gives_up_at:
                return

    def _note_sent(self) -> None:
        self._unsent = False
        self.queue.note_sent()

    async def _lock(self) -> FetchLock:
        try:
            return await self._services.store.lock(self._lock_id)
        except StoreUnavailableError:
            return self._services.store.unshared_lock(self._lock_id)

    def _settle(self, outcome: Outcome) -> None:
        if self.queue.outcome is None:
            del self._flights.queues[self._key]
            self.queue.settle(outcome)

    def _withdraw(self) -> None:
        self.queue.remove_fetch(self)
        if not self.queue.fetches:
            self._settle(LookAgain())

    def _end(self, _task: object) -> None:
        self._fetch.on_send = None  # It refers to us, and a cycle would wait for the collector.
        self._withdraw()
        self._services.flights.leave(self._flights)


def fetch_in_background(
    services: Services, context: RequestContext, old: Copy | None, requests: int
) -> None:
    """Refresh or fill the object, unless somebody is already doing so or there is no room."""
    resources = context.publisher.resources
    crowded = resources.background_fetches >= resources.most_background_fetches
    if crowded or not resources.memory.has_room() or context.kind in services.uncacheable:
        return
    with services.flights.holding(context) as flights:
        if queue_key(context) in flights.queues:
            return
        if choose(flights.arrivals, context.request, context.policy):
            return
        if context.request.method != b"GET":
            siblings = context.siblings
            context = RequestContext(replace(context.request, method=b"GET"), context.publisher)
            context.siblings = siblings
        fetch = Fetch(services, context, flights, old, requests=requests)
        shared = SharedFetch(services, context, flights, fetch, patience=0)
    resources.background_fetches += 1

    def count_end(_task: object) -> None:
        resources.background_fetches -= 1

    services.spawn(shared.finish_alone()).add_done_callback(count_end)


def fill_behind_range(
    services: Services, context: RequestContext, old: Copy | None, part: Response
) -> None:
    """Fetch the whole of what a 206 is part of, if that could be stored."""
    content_range = parse_content_range(part.headers.get(b"content-range"))
    if content_range is None or context.id in services.declined:
        return
    whole, now = Response(200, b"OK", part.fields), services.now()
    freshness = work_out_freshness(whole, now, now, context.policy)
    refusal = reason_not_to_store(context.request, whole, freshness, context.policy)
    if refusal or content_range[1] > services.object_size_limit:
        services.uncacheable.add(context.kind)
    elif freshness.shareable:
        services.uncacheable.discard(context.kind)
        fetch_in_background(services, context, old, requests=1)


def _close_refused(task: asyncio.Task[Outcome]) -> None:
    if not task.cancelled() and task.exception() is None:
        outcome = task.result()
        if isinstance(outcome, Refused):
            outcome.reply.close()
