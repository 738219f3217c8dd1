"""Answers without a task when a shell and all of its fragments are hot.

Every request looks up every fragment, so purges, freshness and rules apply as to any hit. Only the
joined bytes and their codings are reused, and only for the very same fragments.
"""

from collections.abc import Iterator

from tenure.cache.body_filters import Filters
from tenure.cache.compression.kept import KeptCodings
from tenure.cache.copies import Copy
from tenure.cache.esi.fragments import can_be_included
from tenure.cache.esi.limits import MOST_DEPTH, MOST_INCLUDES
from tenure.cache.esi.page_head import Cacheability, cacheability, page_head, strictest
from tenure.cache.esi.subrequests import subrequest, visitor_of
from tenure.cache.exchange import WholeResponse
from tenure.cache.request.context import Publisher
from tenure.rules.answers import Answer, Representation
from tenure.rules.compression import negotiable
from tenure.rules.messages import Fields, Request
from tenure.rules.negotiation import IDENTITY
from tenure.rules.results import Result
from tenure.store.objects import LARGEST_INLINE

_LARGEST = 2**20
_MOST_PAGES = 8
"""A shell keeps this many pages, since its fragments may have variants."""
_BYTES_PER_PART = 200


class AssembledResponse(WholeResponse):
    """It holds for one request only, because any of its fragments may change before the next."""

    __slots__ = ()


class HotPage:
    """The bytes of an assembled page in each coding, and its head for the present second."""

    def __init__(self, text: bytes, parts: list[Copy], caching: Cacheability, now: float) -> None:
        self.codings = KeptCodings(text, IDENTITY)
        self._length = len(text)
        self._shell = shell = parts[0].prepared
        self._caching = caching
        self._may_compress = shell.policy.compress_private or not caching.personal
        self._overhead = shell.weight + _BYTES_PER_PART * len(parts)
        self._write_head(now)

    @property
    def weight(self) -> int:
        return self._overhead + self.codings.size

    def choose(self, request: Request) -> bytes:
        if self._choices is None:
            return IDENTITY
        return self._choices.choose(request, self._length, self._may_compress)

    def head(self, coding: bytes, length: int, now: float) -> Answer:
        if int(now) != self._second:
            self._write_head(now)
        if self._choices is None:
            return self._plain
        return self._choices.representation(coding, length).whole

    def _write_head(self, now: float) -> None:
        response = page_head(self._shell.response, self._caching, now)
        self._second = int(now)
        self._plain = Representation(response, self._length).whole
        self._choices = negotiable(response, response, self._shell.policy)


def hot_page(
    request: Request, publisher: Publisher, shell: Copy, added: Fields, result: str, now: float
) -> AssembledResponse | None:
    """Returns None, having counted nothing, if the page needs a task."""
    filters, parts = publisher.filters, [shell]
    derived = filters.derived_from(shell)
    if derived is None or not _find_fragments(visitor_of(request), shell, parts, filters, 1):
        return None
    key = tuple([(part.stored.version, part.stored.response_time) for part in parts])
    if (page := derived.pages.get(key)) is None:
        if (page := _assemble(request, parts, filters, now)) is None:
            return None
        if len(derived.pages) == _MOST_PAGES:
            del derived.pages[next(iter(derived.pages))]
        derived.pages[key] = page
        filters.reweigh(shell)
    coding = page.choose(request)
    body = filters.in_coding(shell, page.codings, coding)
    if body is None or len(body) > LARGEST_INLINE:
        return None
    for part in parts[1:]:
        filters.note_request(part.stored)
    filters.metrics.requests.labels(publisher.name, Result.HIT).inc(len(parts) - 1)
    head, sent = page.head(coding, len(body), now), b"" if request.method == b"HEAD" else body
    return AssembledResponse(head, without_age(added), sent, publisher.name, result)


def without_age(added: Fields) -> Fields:
    """The shell's age does not apply to a page that has just been made."""
    return [field for field in added if field[0] != b"Age"]


def _find_fragments(
    request: Request, parent: Copy, parts: list[Copy], filters: Filters, depth: int
) -> bool:
    """Append the fragments in the order of the page. Returns False if one is not at hand."""
    if (template := parent.prepared.template) is None or depth > MOST_DEPTH:
        return False
    for step in template:
        if step.include is None:
            continue
        inner = subrequest(request, step.include.src)
        if inner is None or (copy := filters.hot.fresh_copy(inner)) is None:
            return False
        if copy.stored.publisher != parent.stored.publisher or len(parts) > MOST_INCLUDES:
            return False
        parts.append(copy)
        if copy.prepared.template != () and not _find_fragments(
            inner, copy, parts, filters, depth + 1
        ):
            return False
    return True


def _assemble(request: Request, parts: list[Copy], filters: Filters, now: float) -> HotPage | None:
    if not all(can_be_included(part.stored.response) for part in parts[1:]):
        return None
    texts = [filters.hot_body_at_once(part, IDENTITY) for part in parts]
    found = [text for text in texts if text is not None]
    if len(found) < len(parts) or sum(map(len, found)) > _LARGEST:
        return None
    caching = strictest(
        [
            cacheability(
                part.stored.response, part.prepared.response, part, part.is_private(request)
            )
            for part in parts
        ]
    )
    text = b"".join(_pieces(zip(parts, found, strict=True)))
    return HotPage(text, parts, caching, now)


def _pieces(parts: Iterator[tuple[Copy, bytes]]) -> Iterator[bytes]:
    """Yield the text of the next part, with the parts that it includes."""
    copy, text = next(parts)
    if not copy.prepared.template:
        yield text
    for step in copy.prepared.template or ():
        yield text[step.start : step.stop]
        if step.include is not None:
            yield from _pieces(parts)
