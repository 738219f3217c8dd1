"""Every kind of response to one request, each with its result and its Cache-Status."""

import asyncio
import math
from contextlib import suppress

from tenure.cache.body_filters import Content
from tenure.cache.copies import Copy
from tenure.cache.deliver.delivery import deliver, plain_hit
from tenure.cache.deliver.errors import error_response
from tenure.cache.deliver.sources import ReplyBody, SpooledBody, StoredBody
from tenure.cache.esi.fragments import FragmentExchange
from tenure.cache.exchange import Exchange
from tenure.cache.fetch.outcomes import Received
from tenure.cache.fetch.spool import PIECE
from tenure.cache.origin_requests import origin_sees_conditions
from tenure.cache.request.context import RequestContext
from tenure.cache.services import Services
from tenure.origin.reply import OriginError, OriginReply
from tenure.rules import cache_status
from tenure.rules.answers import edited, wanted_ranges
from tenure.rules.conditional_requests import rewritten
from tenure.rules.freshness import ORIGIN_FAILURES
from tenure.rules.messages import Fields, Request, Response
from tenure.rules.results import Result
from tenure.store.objects import LARGEST_INLINE

# A range needs the body's length. A body that takes longer than this to show it is sent whole.
_LENGTH_SECONDS = 0.05
_BODY_WAIT, _STORE_WAIT = 0.1, 2.0


class Responder:
    """A method that returns False has sent nothing, because the store has lost the body."""

    __slots__ = ("_context", "_exchange", "_services")

    def __init__(self, services: Services, exchange: Exchange, context: RequestContext) -> None:
        self._services = services
        self._exchange = exchange
        self._context = context

    async def from_cache(self, copy: Copy, result: Result, detail: str | None) -> bool:
        """Respond from a copy that this request neither fetched nor waited for."""
        context, now = self._context, self._services.now()
        if copy.whole:
            ttl = math.floor(copy.prepared.freshness.fresh_until - now)
            status = cache_status.hit(min(ttl, -1) if result is Result.STALE else ttl, detail)
        else:
            result, status = Result.SHARED, cache_status.forwarded(context.why, collapsed=True)
        if copy.filling is None:
            self._services.manager.note_request(copy.stored)
        else:
            copy.filling.count_requests(1)
        added = copy.prepared.reuse_fields(status, now)
        response = copy.prepared.response
        is_fragment = isinstance(self._exchange, FragmentExchange)
        if not is_fragment and context.for_client(response) is response:
            whole = plain_hit(context.sent, context.publisher, copy, added, result, now)
            # A larger body is paced, so that a slow client counts toward the budget of memory.
            if whole is not None and len(whole.body) <= LARGEST_INLINE:
                self._exchange.answer(whole)
                return True
        return await self._from_copy(copy, response, result, added)

    async def despite_failure(self, copy: Copy, code: int | None) -> bool:
        """Respond from a stale copy, after the origin sent the status `code` or nothing."""
        self._services.manager.note_request(copy.stored)
        status = cache_status.forwarded(self._context.why, code, detail="stale_if_error")
        added = copy.prepared.reuse_fields(status, self._services.now())
        return await self._from_copy(copy, copy.prepared.response, Result.STALE, added)

    async def from_own_fetch(self, received: Received, once_stored: bool = False) -> bool:
        """With `once_stored`, a body that arrives quickly is in the store before it is sent."""
        context, copy, refusal = self._context, received.copy, received.refusal
        result = Result.REVALIDATED if copy.spool is None else Result.MISS
        stored, detail = received.worth_storing and not refusal, refusal or received.stale
        status = cache_status.forwarded(context.why, received.status, stored=stored, detail=detail)
        # It gets no Age, which would say that the origin was not asked (RFC 9111 section 5.1).
        response, added = edited(received.response, context.policy), [(cache_status.FIELD, status)]
        return await self._from_copy(copy, response, result, added, once_stored)

    async def from_shared_fetch(self, received: Received) -> bool:
        copy, why = received.copy, self._context.why
        status = cache_status.forwarded(why, received.status, collapsed=True, detail=received.stale)
        added = copy.prepared.reuse_fields(status, self._services.now())
        return await self._from_copy(copy, copy.prepared.response, Result.SHARED, added)

    async def relay(
        self, reply: OriginReply, result: Result, status: bytes, *, verbatim: bool
    ) -> None:
        """Send a reply that is not stored.

        If `verbatim`, the origin has seen the client's own conditions and range.
        """
        context, exchange = self._context, self._exchange
        request, publisher = context.request, context.publisher
        body, exchange.result = ReplyBody(reply, publisher.resources), result
        try:
            # The budget may have run out while the origin was answering.
            if _may_be_large(request, reply) and not publisher.resources.memory.has_room():
                self.overloaded("bodies")
                return
            response = context.for_client(edited(reply.response, context.policy))
            verbatim = verbatim and origin_sees_conditions(request, context.policy)
            if not verbatim and b"last-modified" not in response.headers:
                # The origin would have ignored this condition.
                request = rewritten(request, {b"if-modified-since"}, [])
            content = Content(reply.response, response, reply.length, body, None)
            added, now = [(cache_status.FIELD, status)], self._services.now()
            await deliver(exchange, context, content, added, None if verbatim else request, now)
        finally:
            body.close()

    def origin_error(self, error: OriginError, code: int | None = None) -> None:
        status = cache_status.forwarded(self._context.why, detail=error.reason)
        explanation = f"the origin gave no usable response ({error.reason})."
        self._error(code or error.status, explanation, status)

    def shared_error(self, error: Response) -> None:
        """An error that cannot be stored may be personal, so waiters get only its status."""
        code, why = error.status, self._context.why
        status = cache_status.forwarded(why, code, collapsed=True, detail="origin_error")
        explanation = f"the origin answered this URL with {code}."
        retry_after = error.headers.get(b"retry-after")
        self._error(code if code in ORIGIN_FAILURES else 502, explanation, status, retry_after)

    def overloaded(self, budget: str) -> None:
        """Refuse a request that one of the worker's budgets has no room for."""
        self._services.metrics.shed_requests.labels(self._context.publisher.name, budget).inc()
        explanation = f"the proxy has too many {budget} under way; try again in a moment."
        self._error(503, explanation, cache_status.generated("overloaded"), b"1")

    def rate_limited(self, seconds: float) -> None:
        """Refuse a request from an address that has asked too much of the origins."""
        self._services.metrics.shed_requests.labels(self._context.publisher.name, "address").inc()
        explanation = "this address has made too many requests; try again later."
        status = cache_status.generated("rate_limited")
        self._error(429, explanation, status, b"%d" % math.ceil(seconds))

    def not_cached(self) -> None:
        """Refuse a request that said only-if-cached (RFC 9111 section 5.2.1.7)."""
        explanation = "the request said only-if-cached, and nothing stored can answer it."
        self._error(504, explanation, cache_status.generated("only_if_cached"))

    def _error(
        self, code: int, explanation: str, status: bytes, retry_after: bytes | None = None
    ) -> None:
        request, publisher = self._context.request, self._context.publisher
        self._exchange.answer(
            error_response(
                request,
                publisher.name,
                code,
                explanation,
                status,
                retry_after,
                publisher.error_page,
            )
        )

    async def _from_copy(
        self,
        copy: Copy,
        response: Response,
        result: Result,
        added: Fields,
        once_stored: bool = False,
    ) -> bool:
        context, exchange, spool = self._context, self._exchange, copy.spool
        request, now, result_before = context.request, self._services.now(), exchange.result
        response = context.for_client(response)
        body = (
            StoredBody(self._services.store, context, copy.stored)
            if spool is None
            else SpooledBody(spool, context, copy.stored)
        )
        try:
            if once_stored:
                await _wait_until_stored(copy)
            if spool is not None and wanted_ranges(request, response, now):
                await spool.wait_for_length(_LENGTH_SECONDS)
            exchange.result = result
            content = Content(copy.stored.response, response, copy.length, body, copy)
            if not await deliver(exchange, context, content, added, request, now):
                exchange.result = result_before
                return False
            if spool is not None and exchange.backlog > PIECE:
                # A crowd shares a body that was sent in one piece, so the spool counts it, once.
                await exchange.drain()
            return True
        finally:
            body.close()


def _may_be_large(request: Request, reply: OriginReply) -> bool:
    large = reply.length is None or reply.length > PIECE
    return large and request.method == b"GET" and reply.response.status in (200, 206)


async def _wait_until_stored(copy: Copy) -> None:
    """Other workers wait for a slower body by its lock."""
    assert copy.filling is not None
    with suppress(TimeoutError):
        await asyncio.wait_for(copy.filling.ended.wait(), _BODY_WAIT)
    if copy.whole:
        with suppress(TimeoutError):
            await asyncio.wait_for(copy.filling.ended.wait(), _STORE_WAIT)
