"""Parses and checks a request's head, and makes a `Request` of it. It does no I/O.

llhttp knows a fixed list of methods, and skips the body of a request with Upgrade. So it is given
whole heads only, and checks just their fields, under a placeholder request line. The real line is
read here. As llhttp holds nothing between heads, one parser serves every connection.
"""

import contextlib
import re

import httptools

from tenure.rules.faults import ClientFault, RejectedError
from tenure.rules.forwarding import AUTHORITY, members, without
from tenure.rules.messages import Fields, Request, index_fields
from tenure.rules.syntax import TOKEN, is_token
from tenure.server.http1.layouts import Layouts
from tenure.server.net.trust import Trust
from tenure.server.request_checks import (
    MAX_FIELDS,
    MAX_REQUEST_LINE,
    expects_continue,
    head_over_limit,
    invalid_host,
    invalid_target,
    line_too_long,
    malformed,
    no_forward_proxy,
    read_earlier_hops,
    too_many_fields,
)

_REQUEST_LINE = re.compile(rb"(%b) ([!\"$-~\x80-\xff]+) HTTP/(\d\.\d)\r\n" % TOKEN)
_PLAIN_GET = re.compile(rb"GET (/[!\"$-~\x80-\xff]*+) HTTP/1\.1\r(?=\n)")
_BARE_LINE_END = re.compile(rb"(?<!\r)\n|\r[^\n]")
_ABSOLUTE = re.compile(rb"https?://([^/?]*)(.*)", re.IGNORECASE)
_USER_INFO = re.compile(rb"://[^/ ]*@")
_PLACEHOLDER_LINE = b"GET / HTTP/1.1\r"
_UNUSUAL = frozenset(b"content-length transfer-encoding upgrade expect proxy-connection".split())
# To name one of these in Connection must not change the site, the framing or the sender.
_UNREMOVABLE = frozenset(
    b"host content-length transfer-encoding connection upgrade via forwarded x-forwarded-for "
    b"x-forwarded-host x-forwarded-proto x-real-ip cdn-loop".split()
)

RequestHead = tuple[Request, int | None, bool]
"""The request, the length of its body (None if chunked), and whether to keep the connection."""


class HeadParser:
    def __init__(self, trust: Trust) -> None:
        self._trust = trust
        self._fields: Fields = []
        self._layouts = Layouts()
        self._valid_host = b"localhost"
        self._parser = httptools.HttpRequestParser(self)

    def on_header(self, name: bytes, value: bytes) -> None:
        self._fields.append((name, value.rstrip(b" \t")))

    def parse(self, head: bytes, scheme: bytes, peer: str, trusted: bool) -> RequestHead:
        """`head` ends with its empty line. Raises `RejectedError`."""
        line = _REQUEST_LINE.match(head, 0, MAX_REQUEST_LINE)
        if line is None:
            raise _bad_line(head)
        method, target, version = line.groups()
        if version != b"1.1":
            version = _known_version(version)
        lines = head[line.end() - 1 :]
        fields, headers, host = self._read_fields(lines)
        usual = self._are_usual(headers, host, version)
        request = Request(
            method, target, fields, headers, host, version, scheme, peer, peer, trusted
        )
        if usual:
            self._layouts.learn(lines, request)
        if target[0] != 0x2F or method == b"CONNECT":
            _to_origin_form(request)
        if trusted or b"via" in headers or b"cdn-loop" in headers:
            read_earlier_hops(request, self._trust)
        if usual and version == b"1.1":
            return request, 0, True
        length = _body_length(request)
        return request, length, _apply_connection_options(request, length)

    def parse_known(self, data: bytes, scheme: bytes, peer: str, trusted: bool) -> Request | None:
        """Like `parse`, if `data` is just the head of a GET whose layout `parse` has seen.

        Such a request has no body, and keeps its connection.
        """
        line = _PLAIN_GET.match(data, 0, MAX_REQUEST_LINE)
        if line is None or (known := self._layouts.read(data[line.end() :])) is None:
            return None
        fields, headers, host = known
        request = Request(
            b"GET", line[1], fields, headers, host, b"1.1", scheme, peer, peer, trusted
        )
        if trusted or b"via" in headers or b"cdn-loop" in headers:
            read_earlier_hops(request, self._trust)
        return request

    def _are_usual(self, headers: dict[bytes, bytes], host: bytes, version: bytes) -> bool:
        usual = headers.get(b"connection", b"keep-alive") == b"keep-alive"
        if not (usual := usual and headers.keys().isdisjoint(_UNUSUAL)):
            self._parser = httptools.HttpRequestParser(self)  # The old one can read no more heads.
        if host != self._valid_host:
            if not AUTHORITY.fullmatch(host):
                if host or version != b"1.0":
                    raise invalid_host()
                return False
            self._valid_host = host
        return usual

    def _read_fields(self, text: bytes) -> tuple[Fields, dict[bytes, bytes], bytes]:
        fields = self._fields = []
        try:
            self._parser.feed_data(_PLACEHOLDER_LINE + text)
        except httptools.HttpParserUpgrade:
            pass
        except httptools.HttpParserError as error:
            self._parser = httptools.HttpRequestParser(self)
            about_framing = "Content-Length" in str(error) or "Transfer-Encoding" in str(error)
            fault = ClientFault.FRAMING if about_framing else ClientFault.MALFORMED
            raise RejectedError(400, fault, f"a header field is not valid ({error})") from None
        if len(fields) > MAX_FIELDS:
            self._parser = httptools.HttpRequestParser(self)
            raise too_many_fields()
        headers = index_fields(fields)
        return fields, headers, headers.get(b"host", b"").lower()


def check_unfinished(head: bytearray, checked: int, limit: int) -> None:
    """Reject an incomplete head at once if it can no longer become valid."""
    if len(head) > limit:
        raise head_too_large(head, limit)
    if head == b"\r":
        return
    if not is_token(head, 0, 1):
        raise malformed("this is not plain HTTP")
    if _BARE_LINE_END.search(head, max(checked - 1, 0)):
        raise malformed("lines must end with CR LF")


def head_too_large(head: bytes | bytearray, limit: int) -> RejectedError:
    if head.find(b"\n", 0, min(limit, MAX_REQUEST_LINE)) < 0:
        return line_too_long()
    return head_over_limit(limit)


def partial_request(head: bytes | bytearray, scheme: bytes, peer: str) -> Request:
    """Return as much of a rejected request as can be read, for the log. Passwords are removed."""
    request = Request(b"", b"", [], {}, b"", b"1.1", scheme, peer, peer)
    with contextlib.suppress(ValueError):
        line = bytes(head[:1024]).partition(b"\r")[0]
        request.method, request.target, _ = _USER_INFO.sub(b"://", line).split(b" ")
    return request


def _bad_line(head: bytes) -> RejectedError:
    if head.find(b"\n") >= MAX_REQUEST_LINE:
        return head_too_large(head, MAX_REQUEST_LINE)
    return malformed("the request line is not valid")


def _known_version(version: bytes) -> bytes:
    if not version.startswith(b"1."):
        raise RejectedError(505, ClientFault.UNSUPPORTED, "this version of HTTP is not spoken here")
    return b"1.0" if version == b"1.0" else b"1.1"  # RFC 9110 section 2.5


def _to_origin_form(request: Request) -> None:
    """An absolute target only names the site, as Host does (RFC 9112 section 3.2.2)."""
    if request.method == b"CONNECT":
        raise no_forward_proxy()
    if request.target == b"*" and request.method == b"OPTIONS":
        return
    match = _ABSOLUTE.fullmatch(request.target)
    if match is None or not AUTHORITY.fullmatch(match[1].lower()):
        raise invalid_target()
    request.host, target = match[1].lower(), match[2]
    if not target and request.method == b"OPTIONS":
        request.target = b"*"
    else:
        request.target = target if target.startswith(b"/") else b"/" + target
    request.fields = [(b"Host", request.host), *without(request.fields, (b"host",))]
    request.headers = index_fields(request.fields)


def _body_length(request: Request) -> int | None:
    """See RFC 9112 section 6.3. Framing that two programs could read differently is rejected."""
    headers = request.headers
    length = headers.get(b"content-length")
    if b"transfer-encoding" not in headers:
        if length is not None and not (length.isdigit() and len(length) < 20):
            raise RejectedError(400, ClientFault.FRAMING, "Content-Length is not one number")
        return int(length or 0)
    codings = [each.strip(b" \t") for each in headers[b"transfer-encoding"].lower().split(b",")]
    chunked_last = codings[-1] == b"chunked" and not {b"chunked", b""} & set(codings[:-1])
    if length is not None or request.version == b"1.0" or not chunked_last:
        raise RejectedError(400, ClientFault.FRAMING, "the length of the body is ambiguous")
    if len(codings) > 1:
        raise RejectedError(501, ClientFault.UNSUPPORTED, "the only transfer coding is chunked")
    return None


def _apply_connection_options(request: Request, length: int | None) -> bool:
    """Remove what is meant for this hop only, before the cache can act on it.

    Returns whether the client wants to keep the connection.
    """
    headers, modern = request.headers, request.version == b"1.1"
    options = members(headers.get(b"connection", b""))
    removed = set(options) - _UNREMOVABLE
    # Any other protocol, such as h2c, would carry requests past all our rules.
    websocket = b"upgrade" in options and b"websocket" in members(headers.get(b"upgrade", b""))
    if not (websocket and modern and request.method == b"GET" and length == 0):
        removed.add(b"upgrade")
    if not (modern and expects_continue(headers) and length != 0):
        removed.add(b"expect")
    if not removed.isdisjoint(headers):
        request.fields = without(request.fields, removed)
        request.headers = index_fields(request.fields)
    return b"close" not in options and (modern or b"keep-alive" in options)
