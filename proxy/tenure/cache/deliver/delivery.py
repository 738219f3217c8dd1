"""The one way by which a body leaves for a client, wherever it comes from.

    content -> ESI -> content coding -> conditions and ranges -> the client's protocol

`deliver` takes any response through these steps. `plain_hit` takes the same steps without waiting,
for a stored body that is in memory, and whose fragments and coding are too.
"""

import secrets
from dataclasses import replace

from tenure.cache.bodies import Body
from tenure.cache.body_filters import Content
from tenure.cache.compression.filter import coded
from tenure.cache.copies import Copy
from tenure.cache.deliver.pacing import send_span
from tenure.cache.esi.fragments import FragmentExchange
from tenure.cache.esi.hot_pages import hot_page
from tenure.cache.esi.page_head import Cacheability, page_head
from tenure.cache.esi.parts import Part, read_shell
from tenure.cache.esi.recognition import may_be_shell
from tenure.cache.exchange import Exchange, WholeResponse
from tenure.cache.fetch.spool import BrokenBodyError
from tenure.cache.request.context import Publisher, RequestContext
from tenure.origin.reply import OriginError
from tenure.rules.answers import Answer, Representation
from tenure.rules.messages import Fields, Request, Response
from tenure.rules.ranges import Span


class ShellFound(Exception):  # noqa: N818
    """It ends the shell's way through the cache, and the `Assembler` goes on from there.

    So a page holds no origin connection and no place in a budget that its fragments need.
    """

    def __init__(
        self, context: RequestContext, response: Response, part: Part, added: Fields
    ) -> None:
        self.context = context
        self.response = response
        self.part = part
        self.added = added


def plain_hit(
    request: Request, publisher: Publisher, copy: Copy, added: Fields, result: str, now: float
) -> WholeResponse | None:
    """Returns None if the response needs `deliver`. `request` has all of the client's cookies."""
    prepared, stored = copy.prepared, copy.stored
    if copy.filling is not None:
        return None
    if prepared.template != ():
        return hot_page(request, publisher, copy, added, result, now)
    if b"range" in request.headers:
        return None
    representation, body = prepared.representation, stored.body if stored.in_memory else None
    if (choices := prepared.negotiable) is not None:
        may_compress = prepared.policy.compress_private or not copy.is_private(request)
        coding, length = choices.choose(request, stored.length, may_compress), stored.length
        if coding != choices.source:
            if (body := publisher.filters.hot_body_at_once(copy, coding)) is None:
                return None
            length = len(body)
        representation = choices.representation(coding, length)
    answer = representation.answer(request, now, _boundary)
    if not answer.parts or request.method == b"HEAD":
        body = b""
    return None if body is None else WholeResponse(answer, added, body, publisher.name, result)


async def deliver(
    exchange: Exchange,
    context: RequestContext,
    content: Content,
    added: Fields,
    conditions: Request | None,
    now: float,
) -> bool:
    """Returns False, having sent nothing, if the body is lost. The caller closes the body.

    `conditions` is the request whose conditions and ranges apply, or None if the origin has
    applied them already. Raises `ShellFound` or `EsiError` if the response is a shell.
    """
    if isinstance(exchange, FragmentExchange):
        return await exchange.take(content, context)
    copy = content.copy
    if copy is None and exchange.request.method == b"HEAD":
        if may_be_shell(content.original, context.policy):  # Only its body could tell.
            head = page_head(content.response, Cacheability(), now)
            content, conditions = replace(content, original=head, response=head, length=None), None
    elif may_be_shell(content.original, context.policy) and (
        copy is None or copy.prepared.template != ()
    ):
        if (found := await read_shell(content, context)) is None:
            return False
        if isinstance(found, Part):
            raise ShellFound(context, content.response, found, added)
        content = found
    return await send(exchange, context, content, added, conditions, now)


async def send(
    exchange: Exchange,
    context: RequestContext,
    content: Content,
    added: Fields,
    conditions: Request | None,
    now: float,
) -> bool:
    """Like `deliver`, from the step after ESI."""
    request, publisher, body = exchange.request, context.publisher, content.body
    if context.policy.compress:
        representation, body = await coded(request, context, content, conditions is not None, now)
    else:
        representation = Representation(content.response, content.length)
    try:
        answer = representation.whole
        if conditions is not None:
            answer = representation.answer(conditions, now, _boundary)
        parts = () if request.method == b"HEAD" else answer.parts
        if parts and answer.whole and answer.length is not None and (data := body.take_whole()):
            exchange.answer(WholeResponse(answer, added, data, publisher.name, exchange.result))
            return True
        first = next((part for part in parts if isinstance(part, Span)), None)
        if first is not None and not await body.prepare(first.start):
            return False
        await _stream(exchange, publisher, answer, parts, body, added)
        return True
    finally:
        if body is not content.body:
            body.close()


async def _stream(
    exchange: Exchange,
    publisher: Publisher,
    answer: Answer,
    parts: tuple[bytes | Span, ...],
    body: Body,
    added: Fields,
) -> None:
    exchange.start(Response(answer.status, answer.reason, answer.fields + added), answer.length)
    try:
        for part in parts:
            if isinstance(part, bytes):
                await exchange.write(part)
                continue
            whole = await send_span(exchange, publisher.resources, body, part)
            if not whole and answer.length is not None:
                return
    except (BrokenBodyError, OriginError):
        return  # Without finish(), the client sees that the transfer broke.
    exchange.finish()


def _boundary() -> bytes:
    return secrets.token_hex(16).encode()
