"""Decides when a stored response may be served (RFC 9111 section 4.2, RFC 5861)."""

from dataclasses import dataclass
from enum import Enum, auto

from tenure.rules.dates import parse_date
from tenure.rules.directives import (
    NO_DIRECTIVES,
    RequestDirectives,
    ResponseDirectives,
    parse_seconds,
)
from tenure.rules.messages import Response
from tenure.rules.policy import Policy
from tenure.rules.results import Refusal
from tenure.rules.surrogate_directives import directives_under

HEURISTIC_STATUSES = frozenset({200, 203, 204, 206, 300, 301, 308, 404, 405, 410, 414, 501})
"""These statuses may get a heuristic freshness (RFC 9110 section 15.1)."""
ORIGIN_FAILURES = frozenset({500, 502, 503, 504})
"""A stale response may be served in place of these statuses (RFC 5861 section 4)."""
HEURISTIC_FRACTION = 0.1
HEURISTIC_LIMIT = 86_400.0
ERROR_HEURISTIC_LIMIT = 60.0
"""An error's Last-Modified dates the error page, and says nothing of how long the error lasts."""
UNREACHABLE_GRACE = 10.0
"""This gives an origin time to restart. RFC 9111 section 4.2.4 allows it when disconnected."""

_CONFIGURABLE_STATUSES = frozenset({200, 203, 204, 206, 300, 301, 308})
_ERROR_STATUSES = ORIGIN_FAILURES | {404, 410}


class Source(Enum):
    """Where a response's freshness lifetime comes from."""

    ORIGIN = auto()
    CONFIG = auto()
    HEURISTIC = auto()
    NOBODY = auto()


class Use(Enum):
    """What a request may do with a stored response."""

    FRESH = auto()
    STALE = auto()
    """The response is stale, but the client accepts that with max-stale."""
    STALE_AND_REFRESH = auto()
    VALIDATE = auto()


@dataclass(slots=True)
class Freshness:
    """Moments are seconds since the epoch; graces are seconds after `fresh_until`."""

    source: Source
    born: float
    """The moment at which the response's age was zero."""
    fresh_until: float
    shareable: bool
    """It left the origin fresh, so clients that waited for the same fetch may have it."""
    may_be_stale: bool
    immutable: bool
    grace: float
    error_grace: float
    unreachable_grace: float

    def use(self, directives: RequestDirectives, now: float, soft_purged: bool = False) -> Use:
        """Decide how a request may use the response now (RFC 9111 sections 4 and 5.2.1)."""
        staleness = now - self.fresh_until
        fresh = staleness < 0 and not soft_purged
        if directives is not NO_DIRECTIVES and self._too_old_for(directives, now, fresh):
            return Use.VALIDATE
        if fresh:
            return Use.FRESH
        if self.grace > max(staleness, 0):
            return Use.STALE_AND_REFRESH
        allowed = directives.max_stale is not None and staleness <= directives.max_stale
        return Use.STALE if allowed and self.may_be_stale and not soft_purged else Use.VALIDATE

    def covers_failure(self, directives: RequestDirectives, now: float, unreachable: bool) -> bool:
        """Whether the response may stand in for an origin that failed (RFC 5861 section 4)."""
        if directives.no_cache:
            return False
        grace = self.unreachable_grace if unreachable else self.error_grace
        if directives.stale_if_error is not None and self.may_be_stale:
            grace = max(grace, directives.stale_if_error)
        return grace > max(now - self.fresh_until, 0)

    def outlasts_failure(self, now: float) -> bool:
        """Whether an error response must not take its place, even one that could be stored."""
        return now < self.fresh_until + max(self.grace, self.error_grace)

    def steady_until(self, now: float) -> float:
        """Return the moment until which Age, ttl and the result of `use` all stay the same."""
        return now + min((self.fresh_until - now) % 1, 1 - (now - self.born) % 1)

    @property
    def useful_until(self) -> float:
        """The last moment at which it could be served without validation."""
        return self.fresh_until + max(self.grace, self.unreachable_grace)

    def _too_old_for(self, directives: RequestDirectives, now: float, fresh: bool) -> bool:
        if directives.no_cache:
            return True
        if directives.min_fresh is not None and self.fresh_until - now < directives.min_fresh:
            return True
        if directives.max_age is None or (self.immutable and fresh):  # RFC 8246 section 2.1
            return False
        return now - self.born >= directives.max_age or (not fresh and directives.max_stale is None)


def compute_freshness(
    response: Response, request_time: float, response_time: float, policy: Policy
) -> Freshness:
    directives = directives_under(policy, response.headers)
    date = parse_date(response.headers.get(b"date"), response_time)
    if date is None:
        date = response_time
    age = _stated_age(response)
    # RFC 9111 section 4.2.3. Date is rounded down, so the true time may be a second later.
    born = min(request_time - age, date + 1)
    forced = policy.forced_freshness is not None and response.status in _CONFIGURABLE_STATUSES
    source, lifetime = _lifetime(response, directives, date, response_time, policy)
    if policy.max_freshness is not None and source is not Source.CONFIG:
        lifetime = min(lifetime, age + policy.max_freshness)
    if forced:
        source, lifetime, born, age = Source.CONFIG, policy.forced_freshness or 0, response_time, 0
    elif directives.no_cache:  # RFC 9111 section 5.2.2.4
        lifetime = 0
    must_revalidate = directives.must_revalidate or directives.proxy_revalidate
    no_cache = directives.no_cache and not forced
    forbids_stale = must_revalidate or no_cache
    graces = (0.0, 0.0, 0.0)
    if not no_cache and (not must_revalidate or (policy.force_grace and lifetime > 0)):
        graces = _graces(response, directives, lifetime, policy)
    return Freshness(
        source=source,
        born=born,
        fresh_until=born + lifetime,
        shareable=lifetime + graces[0] > age,
        may_be_stale=not forbids_stale and directives.s_maxage is None,
        immutable=directives.immutable,
        grace=graces[0],
        error_grace=graces[1],
        unreachable_grace=graces[2],
    )


def why_stale_on_arrival(
    response: Response, freshness: Freshness, response_time: float
) -> Refusal | None:
    """Return why the response was already stale when it arrived, or None if it was fresh."""
    if freshness.fresh_until > response_time:
        return None
    lifetime = freshness.fresh_until - freshness.born
    if not lifetime:
        # With stale-while-revalidate the origin means it to be served like this.
        return None if freshness.born + freshness.grace > response_time else Refusal.NEVER_FRESH
    if _stated_age(response) >= lifetime:
        return Refusal.TOO_OLD
    date = parse_date(response.headers.get(b"date"), response_time)
    dated_back = date is not None and freshness.born == date + 1
    return Refusal.CLOCK_SKEW if dated_back else Refusal.SLOW_RESPONSE


def _stated_age(response: Response) -> int:
    """RFC 9111 section 5.1: the first member counts, and an invalid one is ignored."""
    value = response.headers.get(b"age")
    return 0 if value is None else parse_seconds(value.partition(b",")[0].strip()) or 0


def _lifetime(
    response: Response, directives: ResponseDirectives, date: float, now: float, policy: Policy
) -> tuple[Source, float]:
    """Return the freshness lifetime and its source (RFC 9111 section 4.2.1)."""
    for stated in (directives.s_maxage, directives.max_age):
        if stated is not None:
            return Source.ORIGIN, stated
    if directives.expires_at is not None:
        return Source.ORIGIN, max(directives.expires_at - date, 0)
    if b"expires" in response.headers and not directives.targeted:
        expires = parse_date(response.headers[b"expires"], now)
        return Source.ORIGIN, 0 if expires is None else max(expires - date, 0)  # section 5.3
    if policy.error_freshness and response.status in _ERROR_STATUSES:
        return Source.CONFIG, policy.error_freshness
    if policy.default_freshness is not None and _takes_default(response, policy):
        return Source.CONFIG, policy.default_freshness
    is_error = response.status >= 400
    if is_error and policy.error_freshness == 0:
        return Source.NOBODY, 0
    if response.status in HEURISTIC_STATUSES or directives.public:  # section 4.2.2
        modified = parse_date(response.headers.get(b"last-modified"), now)
        if modified is not None:
            limit = ERROR_HEURISTIC_LIMIT if is_error else HEURISTIC_LIMIT
            return Source.HEURISTIC, min(max(date - modified, 0) * HEURISTIC_FRACTION, limit)
    return Source.NOBODY, 0


def _takes_default(response: Response, policy: Policy) -> bool:
    if response.status not in _CONFIGURABLE_STATUSES:
        return False
    if policy.default_freshness_types is None:
        return True
    media_type = response.headers.get(b"content-type", b"").partition(b";")[0].strip().lower()
    return policy.default_freshness_types.match(media_type) is not None


def _graces(
    response: Response, directives: ResponseDirectives, lifetime: float, policy: Policy
) -> tuple[float, float, float]:
    """Return the graces for a refresh, for an error response, and for an unreachable origin."""
    # Configured graces apply only to a response that was once fresh. An s-maxage forbids them
    # (RFC 9111 section 5.2.2.10), but not the graces that the origin sent with it.
    allowed = directives.s_maxage is None or policy.force_grace
    ours = lifetime > 0 and allowed and response.status < 500
    grace: float | None = directives.stale_while_revalidate
    error_grace: float | None = directives.stale_if_error
    if grace is None:
        grace = policy.grace if ours else 0.0
    if error_grace is None:
        error_grace = policy.error_grace if ours else 0.0
    if error_grace is None:
        return grace, 0.0, UNREACHABLE_GRACE
    return grace, error_grace, error_grace
