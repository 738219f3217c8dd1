"""Decides which requests use the cache, and which responses are stored (RFC 9111 section 3)."""

from http import HTTPStatus

from tenure.rules.conditional_requests import validators
from tenure.rules.cookies import changes_cookie, is_excessive
from tenure.rules.directives import RequestDirectives, ResponseDirectives, response_directives
from tenure.rules.forwarding import is_event_stream, without
from tenure.rules.freshness import HEURISTIC_STATUSES, Freshness, Source
from tenure.rules.messages import Request, Response
from tenure.rules.policy import Policy, SetCookieRule
from tenure.rules.queries import is_too_long, query_readings
from tenure.rules.results import Refusal
from tenure.rules.surrogate_directives import directives_under
from tenure.rules.tags import has_too_many_tags
from tenure.rules.variants import selecting_names, vary_names

_CAUSED_BY_REQUEST = frozenset(
    {
        Refusal.AUTHORIZATION,
        Refusal.COOKIE,
        Refusal.SET_COOKIE,
        Refusal.LOOKALIKE_HEADER,
        Refusal.LOOKALIKE_COOKIE,
    }
)
"""These refusals say nothing about what another client would have been sent."""
_OUR_LIMITS = frozenset({Refusal.TOO_LARGE, Refusal.TOO_MANY_TAGS})

_PLAIN = Policy()
_UNDERSTOOD = frozenset(status.value for status in HTTPStatus)
# These answer one request's conditions, range, framing or pace (RFC 6585 forbids storing 428,
# 429, 431 and 511), so they say nothing about the URL.
_NEVER_STORED = frozenset({226, 407, 408, 411, 412, 413, 416, 417, 421, 425, 428, 429, 431, 511})
_AS_CGI_READS = bytes.maketrans(b"_.", b"--")
_NEEDED_FIELDS = frozenset(
    b"cache-control cdn-cache-control surrogate-control x-accel-expires "
    b"content-encoding vary".split()
)


def reason_to_bypass(
    request: Request, directives: RequestDirectives, has_content: bool, policy: Policy
) -> Refusal | None:
    """Return why the request must bypass the cache, or None if it may use the cache."""
    headers = request.headers
    if request.method != b"GET" and request.method != b"HEAD":
        return Refusal.METHOD
    if request.session is not None:  # The origin knows the user, though no field names one.
        return Refusal.CONNECTION_AUTH
    if has_content:  # A body is not part of the key, but the origin may act on it.
        return Refusal.REQUEST_CONTENT
    if b"upgrade" in headers:
        return Refusal.UPGRADE
    if b"if-match" in headers or b"if-unmodified-since" in headers:  # RFC 9111 section 4.3.2
        return Refusal.PRECONDITION
    if directives.no_store:  # RFC 9111 section 5.2.1.5
        return Refusal.REQUEST_NO_STORE
    return configured_bypass(request, policy)


def configured_bypass(request: Request, policy: Policy) -> Refusal | None:
    if policy.bypass:
        return Refusal.BYPASS_PATH
    if policy.bypass_headers and any(name in request.headers for name in policy.bypass_headers):
        return Refusal.BYPASS_HEADER
    if cookie := request.headers.get(b"cookie"):
        if (policy.kept_cookies or policy.lookalike_cookies) and is_excessive(cookie):
            return Refusal.BYPASS_COOKIE
        if policy.bypass_cookies is not None and policy.bypass_cookies.search(cookie):
            return Refusal.BYPASS_COOKIE
    return Refusal.BYPASS_QUERY if has_bypass_query(request.target, policy) else None


def has_bypass_query(target: bytes, policy: Policy) -> bool:
    pattern = policy.bypass_query
    if pattern is None or b"?" not in target or not pattern.may_match(target):
        return False
    return is_too_long(target) or any(map(pattern.matches, query_readings(target)))


def reason_not_to_store(
    request: Request, response: Response, freshness: Freshness, policy: Policy
) -> Refusal | None:
    """Return why this response to a GET may not be stored, or None (RFC 9111 section 3)."""
    directives = directives_under(policy, response.headers)
    return (
        forbidden_by_origin(response, policy)
        or _personal(request, response, directives, policy)
        or _unusable(request, response, directives, freshness)
        or _perhaps_personal(request, response, directives, freshness, policy)
        or _lookalike(request, response, policy)
        or _lookalike_cookie(request, policy)
    )


def forbidden_by_origin(response: Response, policy: Policy = _PLAIN) -> Refusal | None:
    """Check only the refusals that need no freshness, which are quick to find."""
    directives = directives_under(policy, response.headers)
    if directives.must_understand:  # RFC 9111 section 5.2.2.3
        if response.status not in _UNDERSTOOD:
            return Refusal.STATUS
    elif directives.no_store:  # RFC 9111 section 5.2.2.5
        return Refusal.NO_STORE
    if directives.private:  # RFC 9111 section 5.2.2.7
        return Refusal.PRIVATE
    if response.status in (206, 304):  # RFC 9111 section 3.3 leaves storing parts to the cache.
        return Refusal.PARTIAL
    if not 200 <= response.status < 600 or response.status in _NEVER_STORED:
        return Refusal.STATUS
    return None


def supersedes(response: Response, refusal: Refusal, personal: bool, fresh: bool) -> bool:
    """Whether a response that is not stored still shows that the stored one is out of date.

    `personal` is from `asks_as_one_user`, and `fresh` is about the stored response.
    """
    if refusal in _CAUSED_BY_REQUEST or refusal is Refusal.PARTIAL:
        return False
    if personal and refusal not in _OUR_LIMITS:
        # Most browsers send some cookie, so a removed page must not wait for one that sends none.
        return response.status in (404, 410) and not fresh
    return response.status < 400 or response.status in (401, 403, 404, 410)


def asks_as_one_user(request: Request, variant: bytes, policy: Policy) -> bool:
    """Whether the request has credentials that others who get this variant need not have."""
    sent = request.headers.keys() & {b"authorization", b"cookie"}
    return bool(sent.difference(selecting_names(variant), policy.key_headers))


def stored_form(response: Response, policy: Policy) -> Response:
    """Remove the fields that only the client which fetched it may see (RFC 9111 section 3.1)."""
    dropped = response_directives(response.headers).withheld - _NEEDED_FIELDS
    if policy.set_cookie is not SetCookieRule.STORE:
        dropped |= {b"set-cookie"}
    if dropped.isdisjoint(response.headers):
        return response
    return Response(response.status, response.reason, without(response.fields, dropped))


def _personal(
    request: Request, response: Response, directives: ResponseDirectives, policy: Policy
) -> Refusal | None:
    if b"authorization" in request.headers and not directives.shared_despite_authorization:
        return Refusal.AUTHORIZATION  # RFC 9111 section 3.5
    cookie = request.headers.get(b"cookie")
    if cookie and policy.no_store_cookies is not None and policy.no_store_cookies.search(cookie):
        return Refusal.COOKIE
    if policy.set_cookie is SetCookieRule.STRIP_UNLESS_KEY:
        changed = changes_cookie(response.fields, cookie or b"", policy.key_cookies)
        return Refusal.SET_COOKIE if changed else None
    refuses_cookies = (
        policy.set_cookie is SetCookieRule.REFUSE and b"set-cookie" not in policy.remove_headers
    )
    return Refusal.SET_COOKIE if refuses_cookies and b"set-cookie" in response.headers else None


def _unusable(
    request: Request, response: Response, directives: ResponseDirectives, freshness: Freshness
) -> Refusal | None:
    if vary_names(response) is None:  # RFC 9111 section 4.1
        return Refusal.VARY
    if is_event_stream(response.headers):
        return Refusal.EVENT_STREAM
    cacheable = response.status in HEURISTIC_STATUSES or directives.public
    if freshness.source is Source.NOBODY and not cacheable:
        return Refusal.STATUS
    if not (freshness.shareable or freshness.error_grace or validators(response)):
        had_lifetime = freshness.fresh_until > freshness.born
        return Refusal.TOO_OLD if had_lifetime else Refusal.NO_FRESHNESS
    return Refusal.TOO_MANY_TAGS if has_too_many_tags(request, response) else None


def _perhaps_personal(
    request: Request,
    response: Response,
    directives: ResponseDirectives,
    freshness: Freshness,
    policy: Policy,
) -> Refusal | None:
    """Refuse a response that a cookie may have changed, unless it is declared shareable."""
    if b"cookie" not in request.headers or directives.public:
        return None
    if freshness.shareable and freshness.source in (Source.ORIGIN, Source.CONFIG):
        return None
    keyed = b"cookie" in policy.key_headers or b"cookie" in (vary_names(response) or ())
    return None if keyed else Refusal.COOKIE


def _lookalike(request: Request, response: Response, policy: Policy) -> Refusal | None:
    """Refuse if the request has `X_Plan` and the key has `X-Plan`. CGI reads them as one name."""
    watched = {*(vary_names(response) or ()), *policy.key_headers, *policy.bypass_headers}
    if not watched:
        return None
    others = b" ".join(request.headers.keys() - watched).translate(_AS_CGI_READS).split()
    alike = {name.translate(_AS_CGI_READS) for name in watched}
    return None if alike.isdisjoint(others) else Refusal.LOOKALIKE_HEADER


def _lookalike_cookie(request: Request, policy: Policy) -> Refusal | None:
    """Refuse if the origin may have seen a bypass cookie, or other key cookies than we did."""
    field = request.headers.get(b"cookie")
    if not field or policy.lookalike_cookies is None or not policy.lookalike_cookies.search(field):
        return None
    keyed = False
    for pair in field.split(b";"):
        name, equals, _ = pair.lstrip(b" ").partition(b"=")
        is_key = bool(equals) and name in policy.key_cookies
        keyed |= is_key
        if policy.lookalike_cookies.search(pair, pair.index(b"=") if is_key else 0):
            return Refusal.LOOKALIKE_COOKIE
    # Some parsers read on past a semicolon inside quotes, and so miss the cookie after it.
    unclosed = keyed and any(pair.count(b'"') % 2 for pair in field.split(b";"))
    return Refusal.LOOKALIKE_COOKIE if unclosed else None
