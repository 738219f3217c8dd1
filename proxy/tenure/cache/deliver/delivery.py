"""Sending answers to clients."""

import secrets
from contextlib import closing

from tenure.cache.budgets import Resources
from tenure.cache.copies import Copy
from tenure.cache.deliver.errors import error_text, own_response
from tenure.cache.deliver.pacing import send_span
from tenure.cache.deliver.sources import Body, ReplyBody, SpooledBody, StoredBody
from tenure.cache.exchange import Exchange, ReadyAnswer
from tenure.cache.fetch.spool import PIECE, BrokenBodyError
from tenure.cache.request.context import RequestContext
from tenure.origin.reply import OriginError, OriginReply
from tenure.rules import cache_status
from tenure.rules.answers import Answer, edited, shape_answer, wanted_ranges, whole_answer
from tenure.rules.freshness import ORIGIN_FAILURES
from tenure.rules.messages import Fields, Request, Response, head_lines
from tenure.rules.ranges import Span
from tenure.rules.results import Result
from tenure.rules.validation import is_conditional, not_modified, rewritten
from tenure.store.errors import BodyLostError, StoreUnavailableError
from tenure.store.store import Store

# A range needs the body's length. A body that takes longer than this to show it is sent whole.
_LENGTH_SECONDS = 0.05


def ready_answer(
    request: Request, copy: Copy, result: Result, status: bytes, now: float
) -> ReadyAnswer | None:
    """The answer in one piece, if it is a 304 or the whole of an object that is at hand."""
    stored, prepared = copy.stored, copy.prepared
    if copy.arrival is not None or b"range" in request.headers:
        return None
    code, head, body = stored.response.status, prepared.head, stored.body
    if is_conditional(request) and not_modified(request, prepared.response, now):
        code, head, body = 304, prepared.head_of_304(), b""
    elif request.method == b"HEAD":
        body = b""
    elif not stored.in_memory:
        return None
    head = b"%bAge: %d\r\nCache-Status: %b\r\n" % (head, prepared.age(now), status)
    return ReadyAnswer(code, head, body, stored.publisher, result)


class Delivery:
    """A copy's answer to one request. It reads the copy's body until it is closed."""

    def __init__(self, store: Store, context: RequestContext, copy: Copy) -> None:
        self._request = context.request
        self._resources = context.publisher.resources
        self._copy = copy
        self._answer: Answer | None = None
        spool = copy.spool
        self._body: SpooledBody | StoredBody = (
            StoredBody(store, context, copy.stored)
            if spool is None
            else SpooledBody(spool, context, copy.stored)
        )

    async def prepare(self, response: Response, now: float) -> bool:
        """False if the store has lost the body, in which case nothing has been sent."""
        spool = self._copy.spool
        if spool is not None and wanted_ranges(self._request, response, now):
            await spool.wait_for_length(_LENGTH_SECONDS)
        answer = shape_answer(self._request, response, self._copy.length, now, _boundary)
        first = next((part for part in answer.parts if isinstance(part, Span)), None)
        if first is not None and isinstance(self._body, StoredBody):
            try:
                await self._body.load(first.start)
            except (BodyLostError, StoreUnavailableError):
                return False
        self._answer = answer
        return True

    async def send(self, exchange: Exchange, added: Fields) -> None:
        assert self._answer is not None
        await _send(exchange, self._resources, self._answer, added, self._body)
        if self._copy.spool is not None and exchange.backlog > PIECE:
            # A crowd shares a body that was sent in one piece, so the spool counts it, and once.
            await exchange.drain()

    def close(self) -> None:
        self._body.close()


async def send_reply(
    exchange: Exchange,
    context: RequestContext,
    reply: OriginReply,
    status: bytes,
    now: float | None = None,
) -> None:
    """Relay a reply that is not stored. With `now`, apply the client's conditions to it first."""
    resources = context.publisher.resources
    with closing(ReplyBody(reply, resources)) as body:
        # The budget may have run out while the origin was answering.
        if not resources.memory.has_room() and _may_be_large_download(context.request, reply):
            await send_overloaded(exchange, context, "bodies")
            return
        response = edited(reply.response, context.policy)
        if now is None:
            answer = whole_answer(context.request, response, reply.length)
        else:
            request = context.request
            if b"last-modified" not in response.headers:  # The origin would have ignored it.
                request = rewritten(request, {b"if-modified-since"}, [])
            answer = shape_answer(request, response, reply.length, now, _boundary)
        await _send(exchange, resources, answer, [(cache_status.FIELD, status)], body)


async def send_error(
    exchange: Exchange, code: int, explanation: str, status: bytes, retry_after: bytes | None = None
) -> None:
    text, response = error_text(code, explanation), own_response(code, status)
    if retry_after is not None:
        response = Response(
            code, response.reason, [*response.fields, (b"Retry-After", retry_after)]
        )
    exchange.result = Result.ERROR
    exchange.start(response, len(text))
    await exchange.write(text)
    exchange.finish()


async def send_origin_error(
    exchange: Exchange, context: RequestContext, error: OriginError, code: int | None = None
) -> None:
    status = cache_status.forwarded(context.why, detail=error.reason)
    explanation = f"the origin gave no usable response ({error.reason})."
    await send_error(exchange, code or error.status, explanation, status)


async def send_shared_error(exchange: Exchange, context: RequestContext, error: Response) -> None:
    """An error that cannot be stored may be personal, so those who waited get only its status."""
    code = error.status if error.status in ORIGIN_FAILURES else 502
    explanation = f"the origin answered this URL with {error.status}."
    status = cache_status.forwarded(
        context.why, error.status, collapsed=True, detail="origin_error"
    )
    await send_error(exchange, code, explanation, status, error.headers.get(b"retry-after"))


async def send_overloaded(exchange: Exchange, context: RequestContext, budget: str) -> None:
    """Answer a request that one of the worker's budgets has no room for."""
    context.publisher.resources.shed_requests.labels(context.publisher.name, budget).inc()
    explanation = f"the proxy has too many {budget} under way; try again in a moment."
    await send_error(exchange, 503, explanation, cache_status.generated("overloaded"), b"1")


def _may_be_large_download(request: Request, reply: OriginReply) -> bool:
    large = reply.length is None or reply.length > PIECE
    return large and request.method == b"GET" and reply.response.status in (200, 206)


def _boundary() -> bytes:
    return secrets.token_hex(16).encode()


async def _send(
    exchange: Exchange, resources: Resources, answer: Answer, added: Fields, body: Body
) -> None:
    fields = answer.fields + added
    if answer.whole and answer.length is not None and (data := body.take_whole()):
        head = head_lines(answer.status, answer.reason, fields)
        head += b"Content-Length: %d\r\n" % len(data)
        exchange.answer(ReadyAnswer(answer.status, head, data, exchange.publisher, exchange.result))
        return
    exchange.start(Response(answer.status, answer.reason, fields), answer.length)
    try:
        for part in answer.parts:
            if isinstance(part, bytes):
                await exchange.write(part)
            elif not await send_span(exchange, resources, body, part) and answer.length is not None:
                return
    except (BrokenBodyError, OriginError):
        return  # Without finish(), the client sees that the transfer broke.
    exchange.finish()
