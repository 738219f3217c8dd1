"""Answers without a task when a shell and all of its fragments are hot.

Every request looks up every fragment, so purges, freshness and rules apply as to any hit. Only the
joined bytes and their codings are reused, and only for the very same fragments.
"""

from collections.abc import Iterator

from tenure.cache.body_filters import Derived, Filters
from tenure.cache.compression.kept import KeptCodings
from tenure.cache.copies import Copy
from tenure.cache.esi.fragments import can_be_included
from tenure.cache.esi.limits import MOST_DEPTH, MOST_INCLUDES
from tenure.cache.esi.page_head import Cacheability, cacheability, page_head, strictest
from tenure.cache.esi.subrequests import subrequest, visitor_of
from tenure.cache.exchange import WholeResponse
from tenure.cache.prepared import Prepared
from tenure.cache.request.context import Publisher
from tenure.rules.answers import Representation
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
    def __init__(self, text: bytes, caching: Cacheability, overhead: int) -> None:
        self.codings = KeptCodings(text, IDENTITY)
        self._length = len(text)
        self._caching = caching
        self._overhead = overhead
        self._second = -1

    @property
    def weight(self) -> int:
        return self._overhead + self.codings.size

    def choose(self, request: Request, shell: Prepared, now: float) -> bytes:
        """Returns the coding for this request. Call it before `head`."""
        if int(now) != self._second:
            self._second = int(now)
            response = page_head(shell.response, self._caching, now)
            self._plain = Representation(response, self._length)
            self._choices = negotiable(response, response, shell.policy)
        if self._choices is None:
            return IDENTITY
        may_compress = shell.policy.compress_private or not self._caching.personal
        return self._choices.choose(request, self._length, may_compress)

    def head(self, coding: bytes, length: int) -> Representation:
        return (
            self._plain if self._choices is None else self._choices.representation(coding, length)
        )


def hot_page(
    request: Request, publisher: Publisher, shell: Copy, added: Fields, result: str, now: float
) -> AssembledResponse | None:
    """Returns None, having counted nothing, if the page needs a task."""
    filters, parts = publisher.filters, [shell]
    derived = filters.derived_from(shell)
    if derived is None or not _find_fragments(visitor_of(request), shell, parts, filters, 1):
        return None
    key = tuple([(part.stored.version, part.stored.response_time) for part in parts])
    page = derived.pages.get(key) or _assemble(request, parts, key, derived, filters)
    if page is None:
        return None
    coding = page.choose(request, shell.prepared, now)
    body = filters.in_coding(shell, page.codings, coding)
    if body is None or len(body) > LARGEST_INLINE:
        return None
    for part in parts[1:]:
        filters.note_request(part.stored)
    filters.metrics.requests.labels(publisher.name, Result.HIT).inc(len(parts) - 1)
    head, sent = page.head(coding, len(body)).whole, b"" if request.method == b"HEAD" else body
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


def _assemble(
    request: Request, parts: list[Copy], key: object, derived: Derived, filters: Filters
) -> HotPage | None:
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
    if len(derived.pages) == _MOST_PAGES:
        del derived.pages[next(iter(derived.pages))]
    overhead = parts[0].prepared.weight + _BYTES_PER_PART * len(parts)
    page = derived.pages[key] = HotPage(text, caching, overhead)
    filters.reweigh(parts[0])
    return page


def _pieces(parts: Iterator[tuple[Copy, bytes]]) -> Iterator[bytes]:
    """Yield the text of the next part, with the parts that it includes."""
    copy, text = next(parts)
    if not copy.prepared.template:
        yield text
    for step in copy.prepared.template or ():
        yield text[step.start : step.stop]
        if step.include is not None:
            yield from _pieces(parts)
