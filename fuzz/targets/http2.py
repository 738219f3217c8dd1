"""HTTP/2 field blocks. Whatever is accepted must have one meaning for an HTTP/1.1 origin."""

import re
from types import SimpleNamespace

from fuzz.target import seeded
from fuzz.targets.wire import check_passed_on
from tenure.config.server import ClientSettings
from tenure.rules.faults import RejectedError
from tenure.rules.forwarding import origin_fields
from tenure.rules.messages import index_fields
from tenure.rules.syntax import is_token
from tenure.server.http2.request_heads import HeadReader, body_length
from tenure.server.http2.session import RequestReceived, Session, SessionError
from tenure.server.net.trust import Trust

_OPENING = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\4\0\0\0\0\0"
_TARGET = re.compile(rb"\*|/[!\"$-~\x80-\xff]*")
_FRONTEND = SimpleNamespace(settings=ClientSettings(), trust=Trust([]))


def _literals(text: bytes) -> bytes:
    """Encode lines of `name value` as HPACK's plain literals, which a fuzzer changes easily."""
    pairs = (line.split(b" ", 1) for line in text.split(b"\n"))
    return b"".join(b"\0%c%b%c%b" % (len(name), name, len(value), value) for name, value in pairs)


@seeded(
    _literals(b":method GET\n:scheme http\n:authority a\n:path /a?b\ncookie a=1\ncookie b=2"),
    _literals(b":method PUT\n:scheme a\n:path /\nhost a:1\ncontent-length 05\nexpect 100-continue"),
    _literals(b":method OPTIONS\n:path *\n:scheme https\n:authority A\nhost a\nvia 1\nvia 2"),
    _literals(b":method CONNECT\n:authority a:1\nte trailers\nx-forwarded-for 10.0.0.2"),
)
def http2_request_head(data: bytes) -> None:
    session = Session(_FRONTEND.settings.max_head_size)
    try:
        session.receive(_OPENING + len(data).to_bytes(3) + b"\1\4\0\0\0\1" + data)
    except SessionError:
        return
    for event in session.events():
        if not isinstance(event, RequestReceived):
            continue
        reader = HeadReader(_FRONTEND, b"http", "10.0.0.1", True)
        try:
            request = reader.read(event.headers, len(data))
            length = body_length(request, event.end_stream)
        except RejectedError:
            assert is_token(reader.read_rejected(event.headers).method)
            continue
        assert is_token(request.method) and _TARGET.fullmatch(request.target)
        assert request.headers == index_fields(request.fields)
        assert (length is None) == (b"content-length" not in request.headers)
        fields = origin_fields(request, request.host, b"mark")
        check_passed_on(fields)
        names = [name.lower() for name, _ in fields]
        assert names.count(b"host") == 1 and names.count(b"cookie") <= 1
    session.output()
