"""Decides which stored responses an unsafe request invalidates (RFC 9111 4.4, RFC 9875)."""

from urllib.parse import urljoin, urlsplit

from tenure.rules.freshness import Source, compute_freshness
from tenure.rules.messages import Request, Response, has_credentials
from tenure.rules.policy import Policy
from tenure.rules.tags import group_tags

_SAFE_METHODS = frozenset({b"GET", b"HEAD", b"OPTIONS", b"TRACE"})  # RFC 9110 section 9.2.1


def invalidated_targets(request: Request, response: Response | None) -> list[bytes]:
    """Return the targets to invalidate. With no `response`, the request may still have run."""
    if request.method in _SAFE_METHODS:
        return []
    if response is None:
        return [request.target]
    if not 200 <= response.status < 400:
        return []
    named = (response.headers.get(name) for name in (b"location", b"content-location"))
    targets = [request.target, *(_resolve(request, value) for value in named if value is not None)]
    return [target for target in dict.fromkeys(targets) if target is not None]


def invalidated_groups(request: Request, response: Response | None) -> list[bytes]:
    """Return the tags of the groups to invalidate, whatever the status (RFC 9875 section 3)."""
    if response is None or request.method in _SAFE_METHODS:
        return []
    tags = group_tags(request, response.headers.get(b"cache-group-invalidation"))
    return list(dict.fromkeys(tags))


def stands_for_get(request: Request, response: Response, now: float) -> bool:
    """Whether the answer to a POST may also answer a GET of its URL (RFC 9110 section 9.3.3)."""
    location = response.headers.get(b"content-location")
    if request.method != b"POST" or response.status != 200 or location is None:
        return False
    if request.session is not None or has_credentials(request):
        return False
    freshness = compute_freshness(response, now, now, Policy())
    explicit = freshness.source is Source.ORIGIN and freshness.shareable
    return explicit and _resolve(request, location) == request.target


def _resolve(request: Request, reference: bytes) -> bytes | None:
    """Return None for another host, because a response may not invalidate its objects."""
    base = b"%b://%b%b" % (request.scheme, request.host or b"-", request.target)
    try:
        ours = urlsplit(base.decode("latin-1"))
        theirs = urlsplit(urljoin(base.decode("latin-1"), reference.decode("latin-1")))
        ports = {url.port if url.port not in (80, 443) else None for url in (ours, theirs)}
    except ValueError:
        return None
    if theirs.hostname != ours.hostname or len(ports) > 1:
        return None
    return ((theirs.path or "/") + ("?" + theirs.query if theirs.query else "")).encode("latin-1")
