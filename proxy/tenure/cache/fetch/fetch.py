"""One request to the origin on the cache's behalf, and what its head turns out to be."""

import contextlib
from collections.abc import Callable
from dataclasses import replace

from tenure.cache.copies import Arrival, Copy
from tenure.cache.fetch.fill import Fill, discard
from tenure.cache.fetch.in_flight import Flights
from tenure.cache.fetch.outcomes import Arrived, Failed, Outcome, Refused
from tenure.cache.fetch.spool import Spool
from tenure.cache.prepared import prepare
from tenure.cache.request.context import RequestContext
from tenure.cache.services import Services
from tenure.origin.reply import OriginError, OriginReply
from tenure.rules import storing, validation
from tenure.rules.backoff import is_transient, retry_after
from tenure.rules.freshness import Freshness, why_stale_on_arrival, work_out_freshness
from tenure.rules.messages import Request, Response, has_credentials
from tenure.rules.results import Refusal
from tenure.rules.variants import newly_varied, outdated_by, variant_name
from tenure.store.errors import StoreUnavailableError
from tenure.store.fetch_locks import FetchLock
from tenure.store.objects import StoredObject, variant_id

Inform = Callable[[Response], None]


class Fetch:
    """Asks for the whole object, or whether `old` is still right.

    If `verbatim`, it passes on the client's own conditions and range instead. `requests` is zero
    for a refresh, whose client has been counted already.
    """

    def __init__(
        self,
        services: Services,
        context: RequestContext,
        flights: Flights,
        old: Copy | None,
        verbatim: bool = False,
        requests: int = 1,
    ) -> None:
        self.inform: Inform | None = None
        """Where 1xx responses go, while the client that began the fetch is there."""
        self.on_send: Callable[[], None] | None = None
        """Called when a request of this fetch has its turn at an origin."""
        self._services = services
        self._context = context
        self._flights = flights
        self._old = old
        self._verbatim = verbatim
        self._requests = requests
        self._request_time = self._response_time = 0.0

    async def run(self, lock: FetchLock) -> Outcome:
        """Releases the lock, now or when the response has been offered to the manager."""
        outcome = None
        try:
            if not self._verbatim:
                await self._services.manager.catch_up()
            outcome = await self._ask(lock, None if self._verbatim else self._old)
        except OriginError as error:
            self._rest()
            outcome = Failed(error)
        finally:
            if not isinstance(outcome, Arrived) or outcome.refusal:
                self._services.store.release(lock)
        return outcome

    def adopt(self, reply: OriginReply, lock: FetchLock, sent: float) -> Outcome:
        """Treat a reply that somebody else fetched as the answer to this GET."""
        self._request_time, self._response_time = sent, self._services.now()
        outcome = self._judge(self._context.request, reply, lock)
        if not isinstance(outcome, Arrived):
            self._services.store.release(lock)
        return outcome

    async def _ask(self, lock: FetchLock, old: Copy | None) -> Outcome:
        conditions = [] if old is None else validation.validators(old.stored.response)
        dropped = frozenset() if self._verbatim else validation.CONDITIONS
        request = validation.rewritten(self._context.request, dropped, conditions)
        self._request_time = self._services.now()
        reply = await self._context.publisher.origins.fetch(
            request, on_informational=self._relay, on_send=self.on_send
        )
        self._response_time = now = self._services.now()
        if old is None:
            return self._judge(request, reply, lock)
        stored, response = old.stored, reply.response
        # If it varies by one more of this request's headers, the copy is another request's.
        fits = newly_varied(stored.variant, response).isdisjoint(request.headers)
        if conditions and response.status == 304:
            reply.close()
            if not (fits and validation.confirmed_by_304(stored.response, response, now)):
                return await self._ask(lock, None)
        elif (
            request.method == b"HEAD"
            and fits
            and validation.confirmed_by_head(stored.response, stored.length, response, reply.length)
        ):
            reply.close()
        else:
            return self._judge(request, reply, lock)
        return self._confirm(request, stored, reply, lock)

    def _relay(self, response: Response) -> None:
        if self.inform is not None:
            self.inform(response)

    def _judge(self, request: Request, reply: OriginReply, lock: FetchLock) -> Outcome:
        response = reply.response
        if self._old is not None and is_transient(response.status):
            self._rest(retry_after(request, response, self._response_time))
            if self._old.prepared.freshness.outlasts_failure(self._response_time):
                return self._refuse(reply, Refusal.STATUS)
        if refusal := storing.forbidden_by_origin(response):
            return self._refuse(reply, refusal)
        if request.method == b"HEAD":
            return self._refuse(reply, Refusal.METHOD)
        freshness = self._freshness(response)
        if refusal := storing.reason_not_to_store(
            request, response, freshness, self._context.policy
        ):
            return self._refuse(reply, refusal)
        if (reply.length or 0) > self._services.object_size_limit:
            return self._refuse(reply, Refusal.TOO_LARGE)
        siblings = {*self._context.siblings, *self._flights.arrivals}
        variant = variant_name(request, response, self._context.policy, siblings)
        for name in outdated_by(variant, siblings):
            self._services.spawn(self._discard_variant(name))
        stored = self._describe(request, response, variant, reply.length or 0)
        spool = Spool(reply.length, self._services.object_size_limit)
        arrival = Arrival(spool, self._requests, ignores_ranges=b"range" in request.headers)
        copy = Copy(stored, prepare(stored, self._context.policy, freshness), arrival)
        superseded = None if self._old is None else self._old.stored
        if superseded is not None and variant and not superseded.variant:
            # Its key will hold the list of variants, which a later discard would remove.
            self._services.spawn(discard(self._services, superseded))
            superseded = None
        self._land(copy, reply, lock, superseded)
        return self._arrived(copy, response, response.status)

    def _confirm(
        self, request: Request, old: StoredObject, reply: OriginReply, lock: FetchLock
    ) -> Arrived:
        policy = self._context.policy
        response = validation.freshened(old.response, reply.response)
        freshness = self._freshness(response)
        stored = replace(
            old,
            class_name=self._context.publisher.class_name,
            response=storing.stored_form(response, policy),
            request_time=self._request_time,
            response_time=self._response_time,
            tags=storing.tags_of(response),
            soft_purged=False,
            suspect=False,
        )
        refusal = storing.reason_not_to_store(request, response, freshness, policy)
        if refusal is None and newly_varied(old.variant, response):
            refusal = Refusal.VARY
        copy = Copy(stored, prepare(stored, policy, freshness))
        if refusal is not None:
            self._note_refusal(response, refusal)
            return Arrived(copy, response, reply.response.status, refusal)
        copy.arrival = Arrival(None, self._requests)
        self._land(copy, reply, lock, None)
        return self._arrived(copy, response, reply.response.status)

    def _arrived(self, copy: Copy, response: Response, status: int) -> Arrived:
        freshness, now = copy.prepared.freshness, self._response_time
        stale = why_stale_on_arrival(response, freshness, now)
        if stale is None or freshness.useful_until > now or validation.validators(response):
            return Arrived(copy, response, status, stale=stale)
        # It has landed all the same, so that the requests which waited for it can share it.
        self._services.spawn(self._count_when_over(copy, stale))
        return Arrived(copy, response, status, stale=stale, worth_storing=False)

    async def _count_when_over(self, copy: Copy, refusal: Refusal) -> None:
        """The manager notes that it gave no timer. `explain` must find the real cause instead."""
        assert copy.arrival is not None
        await copy.arrival.over.wait()
        self._services.count_refusal(self._context, refusal)

    async def _discard_variant(self, name: bytes) -> None:
        with contextlib.suppress(StoreUnavailableError):
            await self._services.store.ledger.discard(variant_id(self._context.id, name))

    def _land(
        self, copy: Copy, reply: OriginReply, lock: FetchLock, superseded: StoredObject | None
    ) -> None:
        services, kind = self._services, self._context.kind
        services.uncacheable.discard(kind)
        if copy.prepared.freshness.shareable:
            services.unshareable.discard(kind)
        else:
            services.unshareable.add(kind)
            services.store.release(lock)
        Fill(services, self._context, self._flights, lock, copy).start(reply, superseded)

    def _refuse(self, reply: OriginReply, refusal: Refusal) -> Refused:
        self._note_refusal(reply.response, refusal)
        return Refused(reply, refusal)

    def _note_refusal(self, response: Response, refusal: Refusal) -> None:
        services, context, old = self._services, self._context, self._old
        services.count_refusal(context, refusal)
        if old is not None and self._supersedes(old, response, refusal):
            services.spawn(discard(services, old.stored))
        elif old is not None and not has_credentials(context.request):
            # The copy stays, and marking its URL as uncacheable would stop its refreshes.
            if not self._requests:
                self._rest()
            if not self._requests or response.status >= 400:
                return
        # A failure, a part or a HEAD says nothing about the next GET.
        if not is_transient(response.status) and refusal not in (Refusal.PARTIAL, Refusal.METHOD):
            services.uncacheable.add(context.kind)

    def _supersedes(self, old: Copy, response: Response, refusal: Refusal) -> bool:
        context, stored = self._context, old.stored
        personal = storing.asks_as_one_user(context.request, stored.variant, context.policy)
        fresh = self._response_time < old.prepared.freshness.fresh_until and not stored.soft_purged
        return storing.supersedes(response, refusal, personal, fresh)

    def _rest(self, at_least: float = 0.0) -> None:
        if self._old is not None:
            self._services.resting.add(self._old.stored.id, at_least)

    def _freshness(self, response: Response) -> Freshness:
        times = (self._request_time, self._response_time)
        return work_out_freshness(response, *times, self._context.policy)

    def _describe(
        self, request: Request, response: Response, variant: bytes, length: int
    ) -> StoredObject:
        context = self._context
        return StoredObject(
            publisher=context.publisher.name,
            class_name=context.publisher.class_name,
            scheme=request.scheme,
            url=context.url,
            variant=variant,
            response=storing.stored_form(response, context.policy),
            request_time=self._request_time,
            response_time=self._response_time,
            length=length,
            tags=storing.tags_of(response),
        )
