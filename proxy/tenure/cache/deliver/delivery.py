"""The one way by which a body leaves for a client, wherever it comes from.

    representation and body -> delivery filters -> conditions and ranges -> the client's protocol

`deliver` takes any response through these steps. `plain_hit` takes the same steps without waiting,
for a stored body that is in memory and whose chain of filters is empty.
"""

import secrets

from tenure.cache.body_filters import Body
from tenure.cache.copies import Copy
from tenure.cache.deliver.pacing import send_span
from tenure.cache.exchange import Exchange, WholeResponse
from tenure.cache.fetch.spool import BrokenBodyError
from tenure.cache.request.context import Publisher
from tenure.origin.reply import OriginError
from tenure.rules.answers import Answer, Representation
from tenure.rules.messages import Fields, Request, Response
from tenure.rules.ranges import Span


def plain_hit(
    request: Request, publisher: Publisher, copy: Copy, added: Fields, result: str, now: float
) -> WholeResponse | None:
    """Returns None if the response needs `deliver`."""
    representation = copy.prepared.representation
    if copy.filling is not None or b"range" in request.headers:
        return None
    if publisher.filters.delivery and publisher.filters.change(representation.response):
        return None
    answer = representation.answer(request, now, _boundary)
    if not answer.parts or request.method == b"HEAD":
        return WholeResponse(answer, added, b"", publisher.name, result)
    if copy.stored.in_memory:
        return WholeResponse(answer, added, copy.stored.body, publisher.name, result)
    return None


async def deliver(
    exchange: Exchange,
    publisher: Publisher,
    representation: Representation,
    body: Body,
    added: Fields,
    *,
    conditions: Request | None,
    now: float,
) -> bool:
    """Returns False, having sent nothing, if the body is lost. The caller closes `body`.

    `conditions` is the request whose conditions and ranges apply, or None if the origin has
    applied them already.
    """
    request, source = exchange.request, body
    try:
        for each in publisher.filters.delivery:
            if each.concerns(representation.response):
                representation, body = each.apply(request, representation, body)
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
        if body is not source:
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
