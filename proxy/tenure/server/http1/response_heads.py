"""Turns the head of a response into HTTP/1.1 bytes. No I/O."""

from tenure.cache.exchange import ReusedResponse, WholeResponse
from tenure.rules.forwarding import without
from tenure.rules.messages import Fields, Request, Response, field_lines

PROTOCOL = "http/1.1"
_FRAMING = frozenset((b"content-length", b"transfer-encoding", b"connection"))


def encode_head(response: Response, length: int | None = None) -> bytes:
    """The connection owns the framing, so any that `response` states is left out."""
    fields = response.fields
    if not _FRAMING.isdisjoint(response.headers):
        fields = without(fields, _FRAMING)
    return _lines(response.status, response.reason, fields, length)


def encode_whole_head(response: WholeResponse) -> bytes:
    head = response.head
    if (lines := head.encodings.get(PROTOCOL)) is None:
        lines = head.encodings[PROTOCOL] = _lines(
            head.status, head.reason, head.fields, head.length
        )
    for added in response.added:
        lines += b"%b: %b\r\n" % added
    return lines


def memoise_head(response: ReusedResponse) -> bytes:
    """Keep the complete head of a response that many persistent connections will be sent."""
    head = response.encodings[PROTOCOL] = encode_whole_head(response) + b"\r\n"
    return head


def end_of_head(request: Request, keep_alive: bool) -> bytes:
    """Follows what the other functions return."""
    if not keep_alive:
        return b"Connection: close\r\n\r\n"
    return b"\r\n" if request.version == b"1.1" else b"Connection: keep-alive\r\n\r\n"


def _lines(status: int, reason: bytes, fields: Fields, length: int | None) -> bytes:
    lines = b"HTTP/1.1 %d %b\r\n%b" % (status, reason, field_lines(fields))
    if length is None or status in (204, 304):  # RFC 9110 section 8.6
        return lines
    return b"%bContent-Length: %d\r\n" % (lines, length)
