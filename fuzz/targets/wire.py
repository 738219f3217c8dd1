"""What arrives on sockets. Whatever is accepted must be passed on with one meaning only."""

import ipaddress
import re

from fuzz.target import in_pieces, seeded
from tenure.origin.heads import InvalidResponseError
from tenure.origin.parsing import ResponseParser
from tenure.rules.faults import RejectedError
from tenure.rules.forwarding import origin_fields
from tenure.rules.messages import Fields, Response
from tenure.server.http1.framing import ChunkedBody
from tenure.server.http1.request_heads import HeadParser, check_unfinished
from tenure.server.net.proxy_protocol import read_proxy_header
from tenure.server.net.trust import Trust

_NAME = re.compile(rb"[!#$%&'*+.^_`|~0-9A-Za-z-]+")
_BREAKS_A_LINE = re.compile(rb"[\r\n\0]")
_FRAMING = {b"content-length", b"transfer-encoding"}
_TRUST = Trust([ipaddress.ip_network("10.0.0.0/8")])
_NEXT_HEAD = b"GET /next HTTP/1.1\r\nHost: b\r\n\r\n"


def check_passed_on(fields: Fields) -> None:
    for name, value in fields:
        assert _NAME.fullmatch(name) and name.lower() not in _FRAMING
        assert not _BREAKS_A_LINE.search(value)


@seeded(
    b"GET /a?b HTTP/1.1\r\nHost: a.example:80\r\nCookie: a=1\r\nCookie: b=2",
    b"POST http://a/ HTTP/1.1\r\nHost: [::1]\r\nTransfer-Encoding: chunked\r\nExpect: 100-continue",
    b"PUT / HTTP/1.0\r\nContent-Length: 5\r\nConnection: keep-alive, A\r\nProxy-Connection: close",
    b"GET / HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nVia: 1.1 b",
    b"OPTIONS * HTTP/1.1\r\nHost: a\r\nMax-Forwards: 2\r\nX-Forwarded-For: [::2]:1, 10.0.0.2",
    b'GET / HTTP/1.1\r\nHost: a\r\nForwarded: for="1.2.3.4";proto=https\r\nX-Forwarded-Proto: ws',
)
def request_head(data: bytes) -> None:
    head = (data + b"\r\n\r\n").partition(b"\r\n\r\n")[0] + b"\r\n\r\n"
    parser = HeadParser(_TRUST)
    try:
        first = request, length, _ = parser.parse(head, b"http", "10.0.0.1", True)
    except RejectedError:
        pass
    else:
        assert parser.parse(head, b"http", "10.0.0.1", True) == first
        known = parser.parse_known(head, b"http", "10.0.0.1", True)
        assert known is None or (known, 0, True) == first
        check_unfinished(bytearray(head[:-1]), 0, len(head))
        assert len(request.fields) <= head.count(b"\r\n") - 1
        assert length == 0 or len(_FRAMING & request.headers.keys()) == 1
        assert request.target == b"*" or request.target.startswith(b"/")
        fields = origin_fields(request, request.host, b"mark")
        check_passed_on(fields)
        assert [name.lower() for name, _ in fields].count(b"host") == 1
    # One parser serves every connection, so no client may leave anything behind in it.
    following, *framing = parser.parse(_NEXT_HEAD, b"http", "192.0.2.1", False)
    assert (following.fields, framing) == ([(b"Host", b"b")], [0, True])


def _read_chunks(pieces: list[bytes]) -> tuple[bytes, bytes, bool] | None:
    body = ChunkedBody(limit=1000)
    try:
        results = [body.feed(piece) for piece in [b"", *pieces]]
    except RejectedError:
        return None
    content, rest = map(b"".join, zip(*results, strict=True))
    assert len(content) <= 1000
    return content, rest, body.complete


@seeded(b"3\r\nabc\r\n0\r\n\r\nGET", b'A ;a="b"\r\n0123456789\r\n00\r\nDigest: c\r\n\r\n')
def chunked_body(data: bytes) -> None:
    assert _read_chunks([data]) == _read_chunks(in_pieces(data))


class _Received:
    def __init__(self) -> None:
        self.statuses: list[int] = []
        self.fields: Fields = []
        self.length: int | None = None
        self.content = b""

    def on_interim(self, response: Response) -> None:
        self.on_head(response.status, response.reason, response.fields, None)

    def on_head(self, status: int, reason: bytes, fields: Fields, length: int | None) -> None:
        assert all(each < 200 and each != 101 for each in self.statuses)
        assert 100 <= status <= 999 and not _BREAKS_A_LINE.search(reason)
        check_passed_on(fields)
        self.statuses.append(status)
        self.fields, self.length = fields, length

    def on_content(self, data: bytes) -> None:
        self.content += data


def _read_response(pieces: list[bytes], for_head: bool) -> object:
    received = _Received()
    parser = ResponseParser(for_head=for_head, for_upgrade=not for_head)
    try:
        for piece in pieces:
            while piece:
                piece = parser.feed(piece, received)
    except InvalidResponseError:
        return None
    if parser.complete and (for_head or received.statuses[-1] in (204, 304)):
        assert not received.content
    elif parser.complete and received.length is not None:
        assert len(received.content) == received.length
    return received.statuses, received.fields, received.content, parser.complete


@seeded(
    b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\nConnection: close, A\r\nA: b\r\nVia: 1.1 c\r\n\r\nok",
    b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2;a\r\nok\r\n0\r\nA: b\r\n\r\n",
    b"HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 304 Not Modified\r\n\r\n",
    b"HTTP/1.1 101 Switching\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\nframes",
    b"HTTP/1.0 404\nContent-Type: text/plain\n\nuntil the end",
    b"\r\nhttp/1.1  200\r\nA : b\r\n c\r\nD\r\nContent-Length: 2\r\nContent-Length: 02\r\n\r\nok",
)
def origin_response(data: bytes) -> None:
    for for_head in (False, True):
        assert _read_response([data], for_head) == _read_response(in_pieces(data), for_head)


@seeded(
    b"PROXY TCP4 192.0.2.1 10.0.0.1 1 80\r\nGET",
    b"PROXY TCP6 ::1 ::2 1 80\r\n",
    b"PROXY UNKNOWN\r\n",
    b"\r\n\r\n\x00\r\nQUIT\n\x21\x11\x00\x0c" + bytes(12),
    b"\r\n\r\n\x00\r\nQUIT\n\x21\x21\x00\x24" + bytes(36),
)
def proxy_header(data: bytes) -> None:
    try:
        header = read_proxy_header(data)
    except ValueError:
        return
    if header is not None:
        assert read_proxy_header(data[: header.size]) == header
        assert read_proxy_header(data[: header.size - 1]) is None
        if header.client is not None:
            assert re.fullmatch(r"[0-9a-f:.]+", _TRUST.of_peer(header.client)[0])
