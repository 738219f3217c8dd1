"""One request to the origin on the cache's behalf, and what its head turns out to be."""

from collections.abc import Callable
from dataclasses import replace

from tenure.cache.copies import Arrival, Copy
from tenure.cache.flights import Flights
from tenure.cache.landing import Landing, discard
from tenure.cache.outcomes import Arrived, Failed, Outcome, Refused
from tenure.cache.prepared import prepare
from tenure.cache.services import Services
from tenure.cache.spool import Spool
from tenure.cache.visit import Visit
from tenure.origin.reply import OriginError, OriginReply
from tenure.rules import storing, validation
from tenure.rules.freshness import ORIGIN_FAILURES, Freshness, work_out_freshness
from tenure.rules.messages import Request, Response
from tenure.rules.results import Refusal
from tenure.rules.variants import variant_name, varies_no_more
from tenure.store.claims import Claim
from tenure.store.objects import StoredObject

Inform = Callable[[Response], None]


class Fetch:
    """Asks for the whole object, or whether `old` is still right.

    If `verbatim`, it passes on the client's own conditions and range instead. `requests` is zero
    for a refresh, whose client has been counted already.
    """

    def __init__(
        self,
        services: Services,
        visit: Visit,
        flights: Flights,
        old: Copy | None,
        verbatim: bool = False,
        requests: int = 1,
    ) -> None:
        self.inform: Inform | None = None
        """Where 1xx responses go, while the client that began the fetch is there."""
        self._services = services
        self._visit = visit
        self._flights = flights
        self._old = old
        self._verbatim = verbatim
        self._requests = requests
        self._request_time = self._response_time = 0.0

    async def run(self, claim: Claim) -> Outcome:
        """Releases the claim, now or when the response has been offered to the keeper."""
        outcome = None
        try:
            if not self._verbatim:
                await self._services.keeper.catch_up()
            outcome = await self._ask(claim, None if self._verbatim else self._old)
        except OriginError as error:
            self._rest()
            outcome = Failed(error)
        finally:
            if not isinstance(outcome, Arrived) or outcome.refusal:
                self._services.store.release(claim)
        return outcome

    def adopt(self, reply: OriginReply, claim: Claim, sent: float) -> Outcome:
        """Treat a reply that somebody else fetched as the answer to this GET."""
        self._request_time, self._response_time = sent, self._services.now()
        return self._judge(self._visit.request, reply, claim)

    async def _ask(self, claim: Claim, old: Copy | None) -> Outcome:
        conditions = [] if old is None else validation.validators(old.stored.response)
        dropped = frozenset() if self._verbatim else validation.CONDITIONS
        request = validation.rewritten(self._visit.request, dropped, conditions)
        self._request_time = self._services.now()
        reply = await self._visit.publisher.origins.fetch(request, on_informational=self._relay)
        self._response_time = self._services.now()
        if old is None:
            return self._judge(request, reply, claim)
        stored, response = old.stored, reply.response
        if conditions and response.status == 304:
            reply.close()
            if not validation.confirmed_by_304(stored.response, response):
                return await self._ask(claim, None)
        elif request.method == b"HEAD" and validation.confirmed_by_head(
            stored.response, stored.length, response, reply.length
        ):
            reply.close()
        else:
            return self._judge(request, reply, claim)
        return self._confirm(request, stored, reply, claim)

    def _relay(self, response: Response) -> None:
        if self.inform is not None:
            self.inform(response)

    def _judge(self, request: Request, reply: OriginReply, claim: Claim) -> Outcome:
        response = reply.response
        if response.status in ORIGIN_FAILURES and self._old is not None:
            self._rest()
            if self._old.prepared.freshness.outlasts_failure(self._response_time):
                return self._refuse(reply, Refusal.STATUS)
        if refusal := storing.forbidden_by_origin(response):
            return self._refuse(reply, refusal)
        if request.method == b"HEAD":
            return self._refuse(reply, Refusal.METHOD)
        freshness = self._freshness(response)
        if refusal := storing.reason_not_to_store(request, response, freshness, self._visit.policy):
            return self._refuse(reply, refusal)
        if (reply.length or 0) > self._services.object_size_limit:
            return self._refuse(reply, Refusal.TOO_LARGE)
        stored = self._describe(request, response, reply.length or 0)
        spool = Spool(reply.length, self._services.object_size_limit)
        arrival = Arrival(spool, self._requests, ignores_ranges=b"range" in request.headers)
        copy = Copy(stored, prepare(stored, self._visit.policy, freshness), arrival)
        self._land(copy, reply, claim, None if self._old is None else self._old.stored)
        return Arrived(copy, response, response.status)

    def _confirm(
        self, request: Request, old: StoredObject, reply: OriginReply, claim: Claim
    ) -> Arrived:
        policy = self._visit.policy
        response = validation.freshened(old.response, reply.response)
        freshness = self._freshness(response)
        stored = replace(
            old,
            class_name=self._visit.publisher.class_name,
            response=storing.stored_form(response, policy),
            request_time=self._request_time,
            response_time=self._response_time,
            tags=storing.tags_of(response),
            soft_purged=False,
        )
        refusal = storing.reason_not_to_store(request, response, freshness, policy)
        if refusal is None and not varies_no_more(old.response, response):
            refusal = Refusal.VARY
        copy = Copy(stored, prepare(stored, policy, freshness))
        if refusal is None:
            copy.arrival = Arrival(None, self._requests)
            self._land(copy, reply, claim, None)
        else:
            self._note_refusal(response, refusal)
        return Arrived(copy, response, reply.response.status, refusal)

    def _land(
        self, copy: Copy, reply: OriginReply, claim: Claim, superseded: StoredObject | None
    ) -> None:
        services, kind = self._services, self._visit.kind
        services.uncacheable.discard(kind)
        if copy.prepared.freshness.shareable:
            services.unshareable.discard(kind)
        else:
            services.unshareable.add(kind)
            services.store.release(claim)
        Landing(services, self._visit, self._flights, claim, copy).start(reply, superseded)

    def _refuse(self, reply: OriginReply, refusal: Refusal) -> Refused:
        self._note_refusal(reply.response, refusal)
        return Refused(reply, refusal)

    def _note_refusal(self, response: Response, refusal: Refusal) -> None:
        services = self._services
        services.count_refusal(self._visit, refusal)
        # A failure, a part or a HEAD says nothing about the next GET.
        if response.status < 500 and refusal not in (Refusal.PARTIAL, Refusal.METHOD):
            services.uncacheable.add(self._visit.kind)
        if self._old is not None and storing.supersedes(response, refusal):
            services.spawn(discard(services, self._old.stored))

    def _rest(self) -> None:
        if self._old is not None:
            self._services.resting.add(self._old.stored.id)

    def _freshness(self, response: Response) -> Freshness:
        times = (self._request_time, self._response_time)
        return work_out_freshness(response, *times, self._visit.policy)

    def _describe(self, request: Request, response: Response, length: int) -> StoredObject:
        visit = self._visit
        return StoredObject(
            publisher=visit.publisher.name,
            class_name=visit.publisher.class_name,
            scheme=request.scheme,
            url=visit.url,
            variant=variant_name(request, response, visit.policy, visit.siblings),
            response=storing.stored_form(response, visit.policy),
            request_time=self._request_time,
            response_time=self._response_time,
            length=length,
            tags=storing.tags_of(response),
        )
