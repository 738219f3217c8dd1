"""Gives a response the coding that its client should get, by the cheapest way that there is.

A hot body is coded once and kept. Another body that is all at hand is coded in one step, and so has
a length. The rest is coded as it arrives.
"""

from functools import partial

from tenure.cache.bodies import Body, MemoryBody
from tenure.cache.body_filters import Content
from tenure.cache.compression.kept import recode
from tenure.cache.compression.stream import RecodedBody, state_size
from tenure.cache.request.context import Publisher, RequestContext
from tenure.content_codings import Effort
from tenure.rules.answers import Representation
from tenure.rules.compression import Negotiable, negotiable, with_etag_held_by
from tenure.rules.conditional_requests import not_modified
from tenure.rules.messages import Request
from tenure.rules.negotiation import IDENTITY
from tenure.store.objects import LARGEST_INLINE

_LARGEST_IN_ONE_STEP = 2 * 2**20


async def coded(
    request: Request, context: RequestContext, content: Content, conditional: bool, now: float
) -> tuple[Representation, Body]:
    """If the body that is returned is a new one, it must be closed as well as the old one."""
    body, length, publisher = content.body, content.length, context.publisher
    if (choices := _choices(request, context, content)) is None:
        return Representation(content.response, length), body
    filters, source = publisher.filters, choices.source
    policy = context.policy
    may_compress = policy.compress_private or not content.is_private(context.request, policy)
    coding = choices.choose(request, length, may_compress)
    if coding == source:
        return choices.representation(source, length), body
    unmeasured = choices.representation(coding, None)
    if request.method == b"HEAD" or (
        conditional and not_modified(request, unmeasured.response, now)
    ):
        return unmeasured, body
    if content.copy is not None and (data := await filters.hot_body(content.copy, coding)):
        return choices.representation(coding, len(data)), MemoryBody(data, shared=True)
    if (whole := body.take_whole()) is not None:
        body = MemoryBody(whole)
        if data := await _in_one_step(whole, source, coding, publisher):
            return choices.representation(coding, len(data)), MemoryBody(data)
    lacks_memory = publisher.resources.memory_is_short(state_size(source, coding))
    if lacks_memory or filters.threads.is_behind(LARGEST_INLINE):
        coding = choices.choose(request, length, may_compress=False)
        if coding == source:
            return choices.representation(source, length), body
    stream = RecodedBody(body, length, (source, coding), filters.threads, publisher.resources)
    return choices.representation(coding, None), stream


def _choices(request: Request, context: RequestContext, content: Content) -> Negotiable | None:
    response, copy = content.response, content.copy
    if copy is not None and response is copy.prepared.response:
        return copy.prepared.negotiable
    if response.status == 304:
        response = with_etag_held_by(request, response)
    variant = b"" if copy is None else copy.stored.variant
    return negotiable(content.original, response, context.policy, variant)


async def _in_one_step(
    data: bytes, source: bytes, target: bytes, publisher: Publisher
) -> bytes | None:
    threads = publisher.filters.threads
    if threads.is_behind(len(data)):
        return None
    # A slow client would hold all of the result.
    most = LARGEST_INLINE if publisher.resources.memory_is_short() else _LARGEST_IN_ONE_STEP
    work = partial(recode, data, source, target, Effort.QUICK, most)
    return await threads.run(work, len(data), decodes=source != IDENTITY)
