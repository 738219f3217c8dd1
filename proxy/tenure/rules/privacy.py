"""Tells whether a response may hold a secret of one visitor's, which its size could give away."""

from tenure.rules.conditional_requests import rewritten
from tenure.rules.messages import Request, Response, has_credentials
from tenure.rules.policy import Policy
from tenure.rules.surrogate_directives import directives_under
from tenure.rules.variants import suitability


def is_private_reply(request: Request, response: Response, policy: Policy) -> bool:
    """Judge a response that is not stored."""
    if has_credentials(request) or request.session is not None:
        return True
    if request.method not in (b"GET", b"HEAD") or b"set-cookie" in response.headers:
        return True
    directives = directives_under(policy, response.headers)
    return directives.private or directives.no_store


def is_private_variant(request: Request, variant: bytes, policy: Policy) -> bool:
    """Judge a stored response that suits the request. Whatever strangers get too is not private."""
    if not variant or not has_credentials(request):
        return False
    return not suitability(variant, rewritten(request, {b"authorization", b"cookie"}, []), policy)
