"""One request to the origin on the cache's behalf, as far as the head of its response.

SEND       Ask the origin. A stale copy makes the request conditional.
             no response -> `Failed`;  conditional -> VALIDATE;  otherwise -> JUDGE
             a redirect back to the same key -> ask for the target as it was sent, `Refused`
VALIDATE   Compare the reply with the stale copy (`revalidation`).
             confirmed -> REFRESH;  a 304 for another response -> SEND;  otherwise -> JUDGE
JUDGE      Ask the rules whether the response may be stored.
             no -> `Refused`;  yes -> FILL
REFRESH    Update the stale copy's head.
             no longer storable -> `Received`, for this client alone;  otherwise -> FILL
FILL       Return `Received`. A task stores the response as its body arrives (`fill`).
"""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from tenure.cache.copies import Copy, Filling
from tenure.cache.fetch import revalidation
from tenure.cache.fetch.fill import Fill
from tenure.cache.fetch.in_flight import InFlight
from tenure.cache.fetch.outcomes import Failed, FetchOutcome, Received, Refused
from tenure.cache.fetch.revalidation import Validation
from tenure.cache.fetch.spool import Spool
from tenure.cache.origin_requests import ask_origin
from tenure.cache.prepared import prepare
from tenure.cache.request.context import RequestContext
from tenure.cache.services import Services
from tenure.origin.reply import OriginError, OriginReply
from tenure.rules import storing
from tenure.rules.backoff import is_transient, retry_after
from tenure.rules.conditional_requests import freshened, validators
from tenure.rules.freshness import Freshness, compute_freshness, why_stale_on_arrival
from tenure.rules.messages import Request, Response, has_credentials
from tenure.rules.redirects import leads_back
from tenure.rules.results import Refusal
from tenure.rules.tags import tags_of
from tenure.rules.variants import newly_varied, outdated_by, variant_name
from tenure.store.errors import StoreUnavailableError
from tenure.store.fetch_locks import FetchLock
from tenure.store.objects import StoredObject, variant_id

Inform = Callable[[Response], None]


class Fetch:
    """Asks for the whole object, or whether `stale` is still right.

    If `verbatim`, it passes on the client's own conditions and range instead. `requests` is zero
    for a refresh, whose client has been counted already.
    """

    def __init__(
        self,
        services: Services,
        context: RequestContext,
        in_flight: InFlight,
        stale: Copy | None,
        verbatim: bool = False,
        requests: int = 1,
    ) -> None:
        self.services = services
        self.context = context
        self.in_flight = in_flight
        self._stale = stale
        self._verbatim = verbatim
        self._requests = requests
        self._request_time = self._response_time = 0.0

    async def run(
        self, lock: FetchLock, inform: Inform, on_send: Callable[[], None] | None = None
    ) -> FetchOutcome:
        """Releases the lock, now or when the response has been offered to the manager.

        `inform` gets any 1xx responses. `on_send` is called when an origin has room for it.
        """
        outcome: FetchOutcome | None = None
        try:
            if not self._verbatim:
                await self.services.manager.catch_up()
            stored = None if self._verbatim or self._stale is None else self._stale.stored
            while outcome is None:
                request, reply = await self._send(self.context.request, stored, inform, on_send)
                if leads_back(request, reply.response, self.context.policy):
                    outcome = await self._leave_loop(reply, inform)
                elif stored is None:
                    outcome = self._judge(request, reply, lock)
                else:
                    outcome, stored = self._validate(stored, request, reply, lock), None
        except OriginError as error:
            self._back_off()
            outcome = Failed(error)
        finally:
            if not isinstance(outcome, Received) or outcome.refusal:
                self.services.store.release(lock)
        return outcome

    def adopt(self, reply: OriginReply, lock: FetchLock, sent: float) -> FetchOutcome:
        """Begin at JUDGE, with a reply that another request has fetched."""
        self._request_time, self._response_time = sent, self.services.now()
        outcome = self._judge(self.context.request, reply, lock)
        if not isinstance(outcome, Received):
            self.services.store.release(lock)
        return outcome

    # The states

    async def _send(
        self,
        request: Request,
        stored: StoredObject | None,
        inform: Inform,
        on_send: Callable[[], None] | None,
    ) -> tuple[Request, OriginReply]:
        publisher, policy = self.context.publisher, self.context.policy
        if not self._verbatim:
            request = revalidation.conditional_request(request, stored)
        self._request_time = self.services.now()
        send = partial(publisher.origins.fetch, on_informational=inform, on_send=on_send)
        request, reply = await ask_origin(send, request, policy, verbatim=self._verbatim)
        self._response_time = self.services.now()
        return request, reply

    async def _leave_loop(self, redirect: OriginReply, inform: Inform) -> Refused:
        """The origin insists on a query that the key removes, so nobody can share its answer."""
        context, refused = self.context, self._refuse(redirect, Refusal.REDIRECT_LOOP)
        if context.sent.target == context.request.target:
            return refused
        redirect.close()
        as_sent = replace(context.request, target=context.sent.target)
        _, reply = await self._send(as_sent, None, inform, None)
        return Refused(reply, Refusal.REDIRECT_LOOP)

    def _validate(
        self, stored: StoredObject, request: Request, reply: OriginReply, lock: FetchLock
    ) -> FetchOutcome | None:
        """Returns None if the origin must be asked again, without conditions."""
        result = revalidation.validate(stored, request, reply, self._response_time)
        if result is Validation.REPLACED:
            return self._judge(request, reply, lock)
        reply.close()
        if result is Validation.CONFIRMED:
            return self._refresh(stored, request, reply, lock)
        return None

    def _judge(self, request: Request, reply: OriginReply, lock: FetchLock) -> FetchOutcome:
        context, response = self.context, reply.response
        if self._stale is not None and is_transient(response.status):
            self._back_off(retry_after(request, response, self._response_time))
            if self._stale.prepared.freshness.outlasts_failure(self._response_time):
                return self._refuse(reply, Refusal.STATUS)
        if refusal := storing.forbidden_by_origin(response, context.policy):
            return self._refuse(reply, refusal)
        if request.method == b"HEAD":
            return self._refuse(reply, Refusal.METHOD)
        freshness = self._freshness(response)
        if refusal := storing.reason_not_to_store(request, response, freshness, context.policy):
            return self._refuse(reply, refusal)
        if (reply.length or 0) > context.publisher.object_size_limit:
            return self._refuse(reply, Refusal.TOO_LARGE)
        stored = self._new_object(request, reply)
        spool = Spool(reply.length, context.publisher.object_size_limit)
        filling = Filling(spool, self._requests, ignores_ranges=b"range" in request.headers)
        copy = Copy(stored, prepare(stored, context.policy, freshness), filling)
        superseded = None if self._stale is None else self._stale.stored
        if superseded is not None and stored.variant and not superseded.variant:
            # Its key will hold the list of variants, which a later discard would remove.
            self.services.spawn(self.services.discard(superseded))
            superseded = None
        return self._fill(copy, response, reply, lock, superseded)

    def _refresh(
        self, old: StoredObject, request: Request, reply: OriginReply, lock: FetchLock
    ) -> Received:
        policy, times = self.context.policy, (self._request_time, self._response_time)
        response = freshened(old.response, reply.response)
        freshness = self._freshness(response)
        stored = revalidation.refreshed(old, response, self.context, times)
        prepared = prepare(stored, policy, freshness)
        refusal = storing.reason_not_to_store(request, response, freshness, policy)
        if refusal is None and newly_varied(old.variant, response):
            refusal = Refusal.VARY
        if refusal is not None:
            self._note_refusal(response, refusal)
            return Received(Copy(stored, prepared), response, reply.response.status, refusal)
        copy = Copy(stored, prepared, Filling(None, self._requests))
        return self._fill(copy, response, reply, lock, None)

    def _fill(
        self,
        copy: Copy,
        response: Response,
        reply: OriginReply,
        lock: FetchLock,
        superseded: StoredObject | None,
    ) -> Received:
        services, freshness, now = self.services, copy.prepared.freshness, self._response_time
        services.hit_for_miss.note_cacheable(self.context, shareable=freshness.shareable)
        if not freshness.shareable:
            services.store.release(lock)
        Fill(services, self.context, self.in_flight, lock, copy).start(reply, superseded)
        status, stale = reply.response.status, why_stale_on_arrival(response, freshness, now)
        if stale is None or freshness.useful_until > now or validators(response):
            return Received(copy, response, status, stale=stale)
        # It is filled all the same, so that the requests which waited for it can share it.
        services.spawn(self._count_after_fill(copy, stale))
        return Received(copy, response, status, stale=stale, worth_storing=False)

    # What the states have in common

    def _new_object(self, request: Request, reply: OriginReply) -> StoredObject:
        context, response = self.context, reply.response
        siblings = {*context.siblings, *self.in_flight.fills}
        variant = variant_name(request, response, context.policy, siblings)
        for name in outdated_by(variant, siblings):
            self.services.spawn(self._discard_variant(name))
        return StoredObject(
            publisher=context.publisher.name,
            class_name=context.publisher.class_name,
            scheme=request.scheme,
            url=context.url,
            variant=variant,
            response=storing.stored_form(response, context.policy),
            request_time=self._request_time,
            response_time=self._response_time,
            length=reply.length or 0,
            tags=tags_of(context.request, response),
        )

    async def _count_after_fill(self, copy: Copy, refusal: Refusal) -> None:
        """The manager notes that it gave no timer. `explain` must find the real cause instead."""
        assert copy.filling is not None
        await copy.filling.ended.wait()
        self.services.count_refusal(self.context, refusal)

    async def _discard_variant(self, name: bytes) -> None:
        with contextlib.suppress(StoreUnavailableError):
            await self.services.store.ledger.discard(variant_id(self.context.id, name))

    def _refuse(self, reply: OriginReply, refusal: Refusal) -> Refused:
        self._note_refusal(reply.response, refusal)
        return Refused(reply, refusal)

    def _note_refusal(self, response: Response, refusal: Refusal) -> None:
        services, context, stale = self.services, self.context, self._stale
        services.count_refusal(context, refusal)
        if stale is not None and self._supersedes(stale, response, refusal):
            services.spawn(services.discard(stale.stored))
        elif stale is not None and not has_credentials(context.request):
            # The copy stays, and marking its URL as uncacheable would stop its refreshes.
            if not self._requests:
                self._back_off()
            if not self._requests or response.status >= 400:
                return
        # A failure, a part or a HEAD says nothing about the next GET.
        if not is_transient(response.status) and refusal not in (Refusal.PARTIAL, Refusal.METHOD):
            services.hit_for_miss.note_uncacheable(context)

    def _supersedes(self, old: Copy, response: Response, refusal: Refusal) -> bool:
        context, stored = self.context, old.stored
        personal = storing.asks_as_one_user(context.request, stored.variant, context.policy)
        fresh = self._response_time < old.prepared.freshness.fresh_until and not stored.soft_purged
        return storing.supersedes(response, refusal, personal, fresh)

    def _back_off(self, at_least: float = 0.0) -> None:
        if self._stale is not None:
            self.services.back_off.begin(self._stale.stored, at_least)

    def _freshness(self, response: Response) -> Freshness:
        times = (self._request_time, self._response_time)
        return compute_freshness(response, *times, self.context.policy)
