"""Names the request fields that decide how a fresh stored response answers it.

Two requests with the same request line that agree on these get the same answer, so it need be
worked out only once. A rule that begins to read another field must name it here.
"""

import re
from collections import defaultdict
from collections.abc import Callable
from functools import lru_cache

from tenure.rules.conditional_requests import CONDITIONS
from tenure.rules.policy import Policy

DECIDING_BY_VALUE = CONDITIONS | frozenset(
    b"accept-encoding cache-control if-match if-unmodified-since pragma upgrade".split()
)
DECIDING_BY_PRESENCE = frozenset({b"authorization", b"cookie"})
"""Their values are each visitor's own, so an answer that depends on one is not worth keeping."""

LineFinder = Callable[[bytes], list[bytes]]


def also_deciding(choosing: frozenset[bytes], policy: Policy) -> frozenset[bytes]:
    """The other fields whose values decide for a URL, given those that choose its variant."""
    names = choosing.union(policy.bypass_headers, (b"cookie",) if policy.bypass_cookies else ())
    return names - DECIDING_BY_VALUE


@lru_cache(maxsize=256)
def line_finder(
    by_value: frozenset[bytes], by_presence: frozenset[bytes] = frozenset()
) -> LineFinder:
    """Finds these fields' lines in the bytes of a head, and then the end of the head.

    That is its empty line and all that follows, so that only a lone head is like a lone head.
    """
    endings = defaultdict(list)
    for name in sorted(by_value | by_presence):
        value = rb"[^\r]*+" if name in by_value else b""
        endings[name[:1]].append(b"(?i:%b):%b" % (re.escape(name[1:]), value))
    # `re` passes over a branch at once only if it begins with one exact letter.
    branches = [
        b"%b(?:%b)|" % (re.escape(spelling), b"|".join(rest))
        for letter, rest in endings.items()
        for spelling in dict.fromkeys((letter.upper(), letter))
    ]
    return re.compile(rb"\n(?:%b\r(?s:.*))" % b"".join(branches)).findall
