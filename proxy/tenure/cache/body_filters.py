"""What the two body filters, ESI and compression, work on and work with.

What a filter makes from a hot copy is kept with that copy, and counts toward its weight.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Protocol

from tenure.cache.bodies import Body
from tenure.cache.compression.kept import KeptCodings
from tenure.cache.compression.threads import CodingThreads
from tenure.metrics.declarations import Metrics
from tenure.rules.messages import Request, Response
from tenure.rules.negotiation import coding_of
from tenure.rules.policy import Policy
from tenure.rules.privacy import is_private_reply
from tenure.store.objects import LARGEST_INLINE, StoredObject

if TYPE_CHECKING:
    from tenure.cache.copies import Copy
    from tenure.cache.esi.hot_pages import HotPage


@dataclass(slots=True)
class Content:
    """A whole response on its way to one client."""

    original: Response
    """This is the head as the origin sent it, which says what may be done with the body."""
    response: Response
    """This is the head with the operator's edits."""
    length: int | None
    body: Body
    copy: "Copy | None"
    """It is None if the response is not stored."""
    private: bool | None = None
    """It is given for an assembled page, whose head does not show it."""

    def is_private(self, request: Request, policy: Policy) -> bool:
        """Whether it may have been made for this visitor alone."""
        if self.private is not None:
            return self.private
        if self.copy is not None:
            return self.copy.is_private(request)
        return is_private_reply(request, self.original, policy)


@dataclass(slots=True)
class Derived:
    """What has been made from one hot copy."""

    codings: KeptCodings
    pages: "dict[object, HotPage]" = field(default_factory=dict)
    """The pages assembled from it, by the fragments that each was made of."""
    weight: int = 0


class HotCopies(Protocol):
    """The hot tier, as the filters need it."""

    def fresh_copy(self, request: Request) -> "Copy | None": ...

    def holds(self, copy: "Copy") -> bool: ...

    def add_weight(self, copy: "Copy", amount: int) -> None: ...


@dataclass(frozen=True, slots=True)
class Filters:
    """The publishers of a worker share all of it, but take turns in the threads."""

    hot: HotCopies
    track_large_body: Callable[[bytes], bytes]
    note_request: Callable[[StoredObject], None]
    metrics: Metrics
    threads: CodingThreads = field(default_factory=CodingThreads)

    def for_one_publisher(self) -> "Filters":
        return replace(self, threads=CodingThreads(shared_with=self.threads))

    def derived_from(self, copy: "Copy") -> Derived | None:
        """Returns None unless the copy is hot."""
        if copy.derived is None and copy.stored.in_memory and self.hot.holds(copy):
            copy.derived = Derived(KeptCodings(copy.stored.body, coding_of(copy.stored.response)))
        return copy.derived

    def hot_body_at_once(self, copy: "Copy", coding: bytes) -> bytes | None:
        """Returns None if the copy is not hot, or the coding has yet to be made."""
        derived = self.derived_from(copy)
        return None if derived is None else self.in_coding(copy, derived.codings, coding)

    async def hot_body(self, copy: "Copy", coding: bytes) -> bytes | None:
        """Returns None if the copy is not hot, or the coding cannot be kept."""
        body = self.hot_body_at_once(copy, coding)
        if body is None and copy.derived is not None:
            return await copy.derived.codings.wait(coding)
        return body

    def in_coding(self, owner: "Copy", kept: KeptCodings, coding: bytes) -> bytes | None:
        """Returns a body that `owner` keeps, and begins to make one that is missing."""
        if coding not in kept.bodies:
            kept.make(coding, self.threads, partial(self._keep, owner))
        return kept.bodies.get(coding)

    def reweigh(self, copy: "Copy") -> None:
        if (derived := copy.derived) is not None:
            pages = sum(page.weight for page in derived.pages.values())
            before, derived.weight = derived.weight, derived.codings.size + pages
            derived.weight -= copy.stored.length
            self.hot.add_weight(copy, derived.weight - before)

    def _keep(self, owner: "Copy", kept: KeptCodings, coding: bytes) -> None:
        body = kept.bodies[coding]
        if body is not None and len(body) > LARGEST_INLINE:
            kept.bodies[coding] = self.track_large_body(body)
        self.reweigh(owner)
