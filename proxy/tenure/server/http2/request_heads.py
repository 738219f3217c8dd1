"""Checks a request's field block, and makes a `Request` of it. It does no I/O.

The session has already refused a block that could change the framing toward an HTTP/1.1 origin:
one with a control character, with a space in a name, method or path, or with a field such as
Transfer-Encoding. Its pseudo-fields come first, and none is repeated (RFC 9113 section 8.2).
"""

from collections.abc import Sequence

from tenure.rules.forwarding import AUTHORITY, without
from tenure.rules.messages import Fields, Request, index_fields, size_of
from tenure.server.net.frontend import Frontend
from tenure.server.request_checks import (
    MAX_FIELDS,
    MAX_REQUEST_LINE,
    expects_continue,
    head_over_limit,
    invalid_host,
    invalid_target,
    line_too_long,
    no_forward_proxy,
    read_earlier_hops,
    too_many_fields,
)

VERSION = b"2.0"

Block = Sequence[tuple[bytes, bytes]]
Headers = dict[bytes, bytes]

_SLASH, _HASH = b"/#"
_LINE_OVERHEAD = len(b": \r\n")
_FEW_FIELDS = 64
_FROM_TABLES = 6 * 2**10
"""Fields with distinct names take no more than this from HPACK's two tables (RFC 7541)."""
_HUFFMAN_GAIN = 2


class HeadReader:
    """Reads the requests of one connection."""

    __slots__ = (
        "_authority",
        "_frontend",
        "_host",
        "_limit",
        "_peer",
        "_scheme",
        "_small",
        "_trusted",
    )

    def __init__(self, frontend: Frontend, scheme: bytes, peer: str, trusted: bool) -> None:
        """`scheme` is the listener's. Anybody can write `:scheme`, so it is never believed."""
        self._frontend = frontend
        self._scheme, self._peer, self._trusted = scheme, peer, trusted
        self._limit = frontend.settings.max_head_size
        self._small = (min(self._limit, MAX_REQUEST_LINE) - _FROM_TABLES) // _HUFFMAN_GAIN
        """A block of this size, with few fields and none repeated, is within every limit."""
        self._authority: bytes | None = None
        self._host = b""
        """The last authority that was found valid, in lower case."""

    def read(self, block: Block, encoded: int) -> Request:
        """The block took at most `encoded` bytes on the wire. Raises `RejectedError`."""
        headers = dict(block)
        # To measure a head exactly is slow, so that is done only if it may be near a limit.
        near_limit = encoded > self._small or len(block) > _FEW_FIELDS
        if len(headers) != len(block):
            block, headers = _with_repeats_joined(block, headers)
            repeated = len(headers.get(b"cookie", b""))
            near_limit |= encoded + repeated > self._small or len(headers) != len(block)
        if b"host" in headers:
            block = _with_host_as_authority(block, headers)
        method, target = headers.pop(b":method"), headers.pop(b":path", b"")
        if not target:
            raise no_forward_proxy()
        if _HASH in target or not (target[0] == _SLASH or (method, target) == (b"OPTIONS", b"*")):
            raise invalid_target()
        del headers[b":scheme"]
        authority = headers[b"host"] = headers.pop(b":authority")
        if authority != self._authority:
            if not AUTHORITY.fullmatch(authority.lower()):
                raise invalid_host()
            self._authority, self._host = authority, authority.lower()
        fields = [(b"host", authority), *block[4:]]
        if near_limit:
            _check_size(method, target, fields, self._limit)
        peer, trusted = self._peer, self._trusted
        request = Request(
            method, target, fields, headers, self._host, VERSION, self._scheme, peer, peer, trusted
        )
        if trusted or b"via" in headers or b"cdn-loop" in headers:
            read_earlier_hops(request, self._frontend.trust)
        return request

    def read_rejected(self, block: Block) -> Request:
        """Return as much of a rejected request as can be trusted, for the log."""
        pseudo, peer = dict(block[:4]), self._peer
        method, target = pseudo[b":method"][:1024], pseudo.get(b":path", b"-")[:1024]
        return Request(method, target, [], {}, b"", VERSION, self._scheme, peer, peer)


def body_length(request: Request, ended: bool) -> int | None:
    """None if it is not known. It drops an Expect that has no use. Raises `RejectedError`."""
    headers = request.headers
    stated = headers.get(b"content-length")
    # The session has checked that the number fits in 63 bits, but zeros may precede it.
    length = 0 if ended else None if stated is None else int(stated[-19:])
    if b"expect" in headers and not (expects_continue(headers) and length != 0):
        request.fields = without(request.fields, (b"expect",))
        del headers[b"expect"]
    return length


def _with_repeats_joined(block: Block, headers: Headers) -> tuple[Block, Headers]:
    """An HTTP/1.1 origin expects all cookies on one line (RFC 9113 section 8.2.3)."""
    cookies = [value for name, value in block if name == b"cookie"]
    if cookies and len(block) - len(cookies) == len(headers) - 1:
        headers[b"cookie"] = b"; ".join(cookies)  # Browsers repeat nothing else.
        return list(headers.items()), headers
    fields = [field for field in block if field[0] != b"cookie"]
    if cookies:
        fields.append((b"cookie", b"; ".join(cookies)))
    return fields, index_fields(fields)


def _with_host_as_authority(block: Block, headers: Headers) -> Block:
    """Either may name the site, but they must not differ (RFC 9113 section 8.3.1)."""
    host, fields = headers[b"host"], [field for field in block if field[0] != b"host"]
    if b":authority" not in headers:
        headers[b":authority"] = host
        return [(b":authority", host), *fields]
    if headers[b":authority"].lower() != host.lower():
        raise invalid_host()
    return fields


def _check_size(method: bytes, target: bytes, fields: Fields, limit: int) -> None:
    """The head is measured as HTTP/1.1 would spell it."""
    line = len(method) + len(target) + len(b"  HTTP/1.1\r\n")
    if line > min(limit, MAX_REQUEST_LINE):
        raise line_too_long()
    if len(fields) > MAX_FIELDS:
        raise too_many_fields()
    if line + size_of(fields) + _LINE_OVERHEAD * len(fields) + 2 > limit:
        raise head_over_limit(limit)
