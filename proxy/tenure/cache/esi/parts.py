"""Reads a shell or a fragment into memory, decodes it, and finds its tags.

A stored body is parsed when it is stored. One that was stored without its template, as an earlier
release does, is parsed when a worker first serves it.
"""

from dataclasses import dataclass, replace
from functools import partial

from tenure.cache.bodies import MemoryBody, read_on
from tenure.cache.body_filters import Content, Filters
from tenure.cache.copies import Copy
from tenure.cache.esi.limits import MOST_BYTES, EsiError, EsiFault, PageMemory, too_large
from tenure.cache.esi.page_head import Cacheability, cacheability
from tenure.cache.esi.recognition import is_marked, is_mislabelled, may_be_shell
from tenure.cache.esi.template import Template, encode_template, parse
from tenure.cache.fetch.spool import BrokenBodyError
from tenure.cache.request.context import RequestContext
from tenure.content_codings import CodingError, decode
from tenure.origin.reply import OriginError
from tenure.rules.messages import Response
from tenure.rules.negotiation import DECODABLE, IDENTITY, coding_of
from tenure.store.objects import LARGEST_INLINE


@dataclass(slots=True)
class Part:
    text: bytes
    template: Template
    cacheability: Cacheability


async def read_shell(content: Content, context: RequestContext) -> Part | Content | None:
    """Returns `content` anew if it has no tags, and None if the store has lost its body."""
    original, memory = content.original, PageMemory(context.publisher.resources)
    if coding_of(original) not in DECODABLE and not is_marked(original):
        return content
    try:
        if (raw := await _read(content, memory)) is None:
            return None
    finally:
        memory.release()
    filters, whole = context.publisher.filters, len(raw) <= MOST_BYTES
    text = await _decoded(raw, original, content.copy, filters, MOST_BYTES)
    if template := await _template(text, original, content.copy, filters):
        if not whole or len(text) > MOST_BYTES:
            raise too_large()
        return _part(content, context, text, template)
    if whole:
        return replace(content, length=len(raw), body=MemoryBody(raw))
    return replace(content, body=MemoryBody(raw, content.body))


async def read_fragment(
    content: Content, context: RequestContext, memory: PageMemory
) -> Part | None:
    """Returns None if the store has lost the body. The text stays charged to `memory`."""
    original, filters = content.original, context.publisher.filters
    if (content.length or 0) > memory.left:
        raise too_large()
    if (raw := await _read(content, memory)) is None:
        return None
    memory.give_back(len(raw))
    if len(raw) > (most := memory.left):
        raise too_large()
    text = await _decoded(raw, original, content.copy, filters, most)
    if len(text) > min(most, memory.left):
        raise too_large()
    memory.take(len(text))
    template: Template = ()
    if may_be_shell(original, context.policy):
        template = await _template(text, original, content.copy, filters)
    return _part(content, context, text, template)


async def store_template(copy: Copy, filters: Filters) -> None:
    """Call when a fill is whole, before the object is stored."""
    stored, spool = copy.stored, copy.spool
    if spool is None or not may_be_shell(stored.response, copy.prepared.policy):
        return
    raw = spool.kept_bytes(0, min(spool.size, MOST_BYTES + 1))
    try:
        text = await _decoded(raw, stored.response, None, filters, MOST_BYTES)
        stored.esi = encode_template(await _template(text, stored.response, copy, filters))
    except EsiError:
        return  # Each request for the page meets the same error, and reports it.


def _part(content: Content, context: RequestContext, text: bytes, template: Template) -> Part:
    private = content.is_private(context.request, context.policy)
    caching = cacheability(content.original, content.response, content.copy, private)
    return Part(text, template, caching)


async def _read(content: Content, memory: PageMemory) -> bytes | None:
    """Stops early once `memory` is past its limit. What it returns is charged to `memory`."""
    body, pieces, size = content.body, [], 0
    if (whole := body.take_whole()) is not None:
        memory.take(len(whole))
        return whole
    if content.length != 0 and not await body.prepare(0):
        return None
    try:
        while memory.left >= 0 and (data := await read_on(body, size, content.length)):
            memory.take(len(data))
            pieces.append(data)
            size += len(data)
    except BaseException as error:
        memory.give_back(size)
        if not isinstance(error, BrokenBodyError | OriginError):
            raise
        if content.copy is not None and content.copy.spool is None:
            return None  # It was purged while being read. None of it is sent yet, so it can miss.
        raise EsiError(EsiFault.BROKEN, "a part of it was cut short") from None
    return b"".join(pieces)


async def _decoded(
    raw: bytes, response: Response, copy: Copy | None, filters: Filters, most: int
) -> bytes:
    """The result is only the start of the text if either it or `raw` is longer than `most`."""
    coding = coding_of(response)
    if coding == IDENTITY:
        return raw
    if coding not in DECODABLE:
        raise EsiError(EsiFault.BROKEN, "a part of it has an unknown Content-Encoding")
    if copy is not None and (kept := await filters.hot_body(copy, IDENTITY)) is not None:
        return kept
    try:
        work = partial(decode, raw, coding, most, whole=len(raw) <= most)
        return await filters.threads.run(work, len(raw), decodes=True)
    except CodingError as error:
        raise EsiError(EsiFault.BROKEN, f"a part of it cannot be decoded: {error}") from None


async def _template(
    text: bytes, response: Response, copy: Copy | None, filters: Filters
) -> Template:
    if copy is not None and copy.prepared.template is not None:
        return copy.prepared.template
    if is_mislabelled(response, text):
        template: Template = ()
    elif len(text) <= LARGEST_INLINE:
        template = parse(text)
    else:
        template = await filters.threads.start(partial(parse, text), len(text))
    if copy is not None:
        copy.prepared.template = template
    return template
