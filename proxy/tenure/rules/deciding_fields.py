"""Names the request fields that decide how a fresh stored response answers a GET.

Requests that have none of these, and agree on the fields that choose a variant or a coding, get
the same answer. So it need be worked out only once. A rule that begins to read another field must
name it here.
"""

from tenure.rules.conditional_requests import CONDITIONS
from tenure.rules.policy import Policy

_DECIDING = CONDITIONS | frozenset(
    b"authorization cache-control if-match if-unmodified-since pragma upgrade".split()
)


def deciding_fields(policy: Policy) -> frozenset[bytes]:
    return _DECIDING.union(policy.bypass_headers) if policy.bypass_headers else _DECIDING
