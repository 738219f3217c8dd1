"""Mends the redirects that an origin gives to a request whose query has been cleaned."""

from urllib.parse import urljoin, urlsplit

from tenure.rules.forwarding import without
from tenure.rules.key import is_ignored, key_target
from tenure.rules.messages import Request, Response
from tenure.rules.policy import Policies, Policy
from tenure.rules.routing import host_name

REDIRECTS = frozenset({301, 302, 303, 307, 308})
_DEFAULT_PORTS = {b"http": b":80", b"https": b":443"}


def leads_back(request: Request, response: Response, policy: Policy) -> bool:
    """Whether it redirects a cleaned request to a URL that would be cleaned to the same again."""
    if policy.ignore_query is None and not policy.sort_query:
        return False
    if (destination := _destination(request, response)) is None:
        return False
    scheme, host, target = destination
    port = _DEFAULT_PORTS.get(scheme, b"")
    if scheme != request.scheme or host.removesuffix(port) != request.host.removesuffix(port):
        return False
    return target != request.target and key_target(target, policy) == request.target


def with_ignored_parameters(response: Response, sent: Request, policies: Policies) -> Response:
    """Give one client's ignored parameters back to a redirect, for the scripts of the next page.

    They are added only within the site, and only where they would be ignored again. A Location
    with a query of its own is left alone, because that query may be signed.
    """
    if (destination := _destination(sent, response)) is None:
        return response
    _, host, target = destination
    policy, query = policies.for_target(sent.target), target.partition(b"?")[2]
    passed_on = key_target(sent.target, policy).partition(b"?")[2]
    if _site(host) != _site(sent.host) or query not in (b"", passed_on):
        return response
    there = policies.for_target(target)
    ignored = [
        each
        for each in sent.target.partition(b"?")[2].split(b"&")
        if each and is_ignored(each, policy) and is_ignored(each, there)
    ]
    if not ignored:
        return response
    location, mark, fragment = response.headers[b"location"].partition(b"#")
    joined = b"&".join([query, *ignored] if query else ignored)
    location = location.partition(b"?")[0] + b"?" + joined + mark + fragment
    fields = [*without(response.fields, (b"location",)), (b"Location", location)]
    return Response(response.status, response.reason, fields)


def _destination(request: Request, response: Response) -> tuple[bytes, bytes, bytes] | None:
    """Return the scheme, host and target that a client would ask for next."""
    if response.status not in REDIRECTS or b"location" not in response.headers:
        return None
    base = b"%b://%b%b" % (request.scheme, request.host, request.target)
    location = response.headers[b"location"].partition(b"#")[0].decode("latin-1")
    try:
        url = urlsplit(urljoin(base.decode("latin-1"), location))
    except ValueError:
        return None
    query = f"?{url.query}" if url.query or "?" in location else ""
    target = (url.path or "/") + query
    return url.scheme.encode(), url.netloc.encode("latin-1").lower(), target.encode("latin-1")


def _site(host: bytes) -> bytes:
    return host_name(host).removeprefix(b"www.")
