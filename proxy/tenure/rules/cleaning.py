"""Makes the request that the origin gets, so that nothing outside the key shapes a shared page."""

from dataclasses import replace

from tenure.rules.conditional_requests import rewritten
from tenure.rules.key import key_target
from tenure.rules.messages import Request
from tenure.rules.policy import Policy

# CGI and similar interfaces give all three the same name.
_CAPABILITY = frozenset({b"surrogate-capability", b"surrogate_capability", b"surrogate.capability"})
_COOKIE = frozenset({b"cookie"})


def cleaned(request: Request, policy: Policy) -> Request:
    """Return the request with the key's target, and with only the cookies that are kept.

    It is for a request that uses the cache. If nothing changes, the result is `request` itself.
    """
    if policy.kept_cookies is not None and b"cookie" in request.headers:
        pairs = request.headers[b"cookie"].split(b";")
        kept = [pair.strip() for pair in pairs if policy.kept_cookies.match(pair)]
        if len(kept) < len(pairs):
            request = rewritten(request, _COOKIE, [(b"Cookie", b"; ".join(kept))] if kept else [])
    if b"?" in request.target and (target := key_target(request.target, policy)) != request.target:
        return replace(request, target=target)
    return request


def with_own_capability(request: Request, policy: Policy) -> Request:
    """Replace any Surrogate-Capability with ours, whether or not the request uses the cache.

    A trusted proxy's is removed too. It may be its own client's, and others would get the result.
    """
    if policy.surrogate_capability is not None:
        field = (b"Surrogate-Capability", policy.surrogate_capability)
        return rewritten(request, _CAPABILITY, [field])
    headers = request.headers
    return (
        request if headers.keys().isdisjoint(_CAPABILITY) else rewritten(request, _CAPABILITY, [])
    )
