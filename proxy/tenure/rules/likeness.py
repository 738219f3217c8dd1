"""Which of a request's fields decide how a fresh stored response answers it.

Two requests with the same request line that agree on these get the same answer, so it need be
worked out only once. A rule that begins to read another field must name it here.
"""

from tenure.rules.messages import Request
from tenure.rules.policy import Policy
from tenure.rules.validation import CONDITIONS

DECIDING_BY_VALUE = CONDITIONS | frozenset(
    b"accept-encoding cache-control if-match if-unmodified-since pragma upgrade".split()
)
DECIDING_BY_PRESENCE = frozenset({b"authorization", b"cookie"})


def policy_reads_more(request: Request, policy: Policy) -> bool:
    """Whether the operator has made other fields, or a cookie's value, decide as well."""
    if policy.bypass_headers or policy.key_headers:
        return True
    return b"cookie" in request.headers and bool(policy.bypass_cookies or policy.key_cookies)
