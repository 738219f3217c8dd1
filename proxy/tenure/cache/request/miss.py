"""Chooses how a request that no copy can answer reaches the origin. No I/O."""

from enum import Enum, auto

from tenure.cache.copies import Copy
from tenure.cache.fetch.hints import HitForMiss
from tenure.cache.request.context import RequestContext
from tenure.cache.request.lookup import NEAR
from tenure.rules.conditional_requests import is_conditional
from tenure.rules.ranges import parse_range, starts_beyond
from tenure.rules.sessions import suggests_session


class MissPlan(Enum):
    PASS = auto()
    """It goes alone, with the client's own conditions and range."""
    FETCH = auto()
    """It goes alone, and asks for the whole object or revalidates the stale copy."""
    SESSION = auto()
    """It seems to be signed in. A few such requests for a URL pass, and the rest coalesce."""
    COALESCE = auto()


def plan_miss(
    context: RequestContext, stale: Copy | None, hints: HitForMiss, *, may_wait: bool
) -> MissPlan:
    """`may_wait` is False once another request's fetch has proved useless to this one."""
    request = context.request
    alone = MissPlan.PASS if stale is None else MissPlan.FETCH
    if b"authorization" in request.headers:
        # Its answer is most likely its own. A stored copy may be revalidated, as the origin has
        # called that public, but never in place of the client's own conditions or range.
        return MissPlan.PASS if is_conditional(request) else alone
    if request.method == b"HEAD":  # It must not make us download the body.
        return alone
    if _passes_range(context, stale, hints):
        return MissPlan.PASS
    if hints.is_uncacheable(context):
        return alone
    has_session = stale is None and suggests_session(request)
    if not may_wait or hints.is_unshareable(context):
        return MissPlan.PASS if has_session else MissPlan.FETCH
    return MissPlan.SESSION if has_session else MissPlan.COALESCE


def _passes_range(context: RequestContext, stale: Copy | None, hints: HitForMiss) -> bool:
    specs = parse_range(context.request.headers.get(b"range"))
    if not specs:
        return False
    far = starts_beyond(specs, NEAR, None if stale is None else stale.length)
    return far or (stale is None and hints.is_not_admitted(context))
