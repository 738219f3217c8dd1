"""Tells whether a head is like one that has been answered, for half the cost of parsing it.

A head's fingerprint is its request line and the field lines that the parser or the rules act on, as
they were sent. Nothing is decided here: a fingerprint only finds what the parser and the rules made
of an earlier head, and llhttp still checks every byte of the new one.
"""

import httptools

from tenure.rules.fingerprint import DECIDING_BY_PRESENCE, DECIDING_BY_VALUE, line_finder
from tenure.rules.messages import Request
from tenure.server.http1.request_heads import DECIDING_FIELDS
from tenure.server.request_checks import MAX_FIELDS

_ROOM_FOR_TOO_MANY_FIELDS = MAX_FIELDS * len(b"a:\r\n")
_find_deciding_lines = line_finder(DECIDING_BY_VALUE | DECIDING_FIELDS, DECIDING_BY_PRESENCE)


def fingerprint_of(data: bytes, scheme: bytes, trusted: bool) -> bytes:
    lines = b"".join(_find_deciding_lines(data))
    return b"%d%b %b%b" % (trusted, scheme, data.partition(b"\r")[0], lines)


def stands_for_others(request: Request) -> bool:
    """Whether what was made of `request` may be kept for every head of its fingerprint."""
    headers = request.headers
    # With these, the scheme depends on how many of the hops are trusted.
    by_hop = b"forwarded" in headers or b"," in headers.get(b"x-forwarded-proto", b"")
    return request.version == b"1.1" and not (by_hop and request.peer_trusted)


class HeadChecker:
    """Runs llhttp with no callbacks. A memoised request has no body, so each head ends cleanly."""

    def __init__(self) -> None:
        self._feed = httptools.HttpRequestParser(None).feed_data

    def accepts(self, head: bytes) -> bool:
        if len(head) > _ROOM_FOR_TOO_MANY_FIELDS and head.count(b"\n") > MAX_FIELDS:
            return False
        try:
            self._feed(head)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade):
            self._feed = httptools.HttpRequestParser(None).feed_data
            return False
        return True
