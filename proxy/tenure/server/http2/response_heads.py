"""Turns the head of a response into an HTTP/2 field block. No I/O."""

from tenure.cache.exchange import ReusedResponse, WholeResponse
from tenure.rules.messages import Fields, Response

PROTOCOL = "h2"
# A client must refuse a response that has one of these (RFC 9113 section 8.2.2).
_OF_THE_CONNECTION = frozenset(
    b"connection keep-alive proxy-connection te transfer-encoding upgrade content-length".split()
)


def encode_head(response: Response, length: int | None = None) -> Fields:
    return _block(response.status, response.fields, length)


def encode_whole_head(response: WholeResponse) -> Fields:
    if isinstance(response, ReusedResponse):
        try:
            block: Fields = response.encodings[PROTOCOL]
        except KeyError:
            block = response.encodings[PROTOCOL] = _whole_block(response)
        return block
    return _whole_block(response)


def _whole_block(response: WholeResponse) -> Fields:
    head = response.head
    if (shared := head.encodings.get(PROTOCOL)) is None:
        shared = head.encodings[PROTOCOL] = _block(head.status, head.fields, head.length)
    return [*shared, *_lines(response.added)]


def _block(status: int, fields: Fields, length: int | None) -> Fields:
    block = [(b":status", b"%d" % status), *_lines(fields)]
    if length is not None and status not in (204, 304):  # RFC 9110 section 8.6
        block.append((b"content-length", b"%d" % length))
    return block


def _lines(fields: Fields) -> Fields:
    """A client must also refuse a capital in a name, and white space around a value."""
    return [
        (lower, value.strip(b" \t"))
        for name, value in fields
        if (lower := name.lower()) not in _OF_THE_CONNECTION
    ]
