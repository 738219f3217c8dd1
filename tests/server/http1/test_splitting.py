"""However the network cuts a stream, it means the same."""

import asyncio
from itertools import pairwise

import uvloop
from hypothesis import given
from hypothesis import strategies as st

from tenure.cache.exchange import WholeResponse
from tenure.config.server import ClientSettings
from tenure.metrics.declarations import Metrics
from tenure.origin.parsing import ResponseParser
from tenure.rules.answers import Answer
from tenure.server.http1.connection import ClientConnection, Http1Server
from tenure.server.net.frontend import Frontend
from tests.support.client import chunk, encode_head
from tests.support.origin import head

GREETING = b"PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\n"
CONTENT = st.lists(
    st.sampled_from([b"\r\n", b"0\r\n\r\n", b"GET / HTTP/1.1\r\n\r\n"])
    | st.binary(min_size=1, max_size=20),
    max_size=4,
)
FIELDS = st.lists(
    st.tuples(st.sampled_from(["Accept", "cookie", "X-a"]), st.text("ab,;:\xe9", max_size=8)),
    max_size=3,
)


class Wire(asyncio.Transport):
    """A socket's part, played by hand: a real one would join the pieces again."""

    def __init__(self):
        super().__init__({"peername": ("127.0.0.1", 1)})
        self.written = []
        self.closed = False

    def write(self, data):
        self.written.append(data)

    def is_closing(self):
        return self.closed

    def is_reading(self):
        return True

    def write_eof(self):
        pass

    def close(self):
        self.closed = True


class Recorder:
    def __init__(self):
        self.seen = []

    def answer_at_once(self, request, large):
        return self._note(request, b"") if request.method == b"GET" else None

    async def handle(self, exchange):
        body = b"".join([piece async for piece in exchange.body]) if exchange.body else b""
        exchange.answer(self._note(exchange.request, body))

    def _note(self, request, body):
        self.seen.append((request.method, request.target, request.fields, body))
        return WholeResponse(Answer(204, b"No Content", [], 0), [], b"", "site", "hit")


async def play(pieces, proxy_protocol=False):
    """What the handler saw, and the statuses that the client got."""
    settings = ClientSettings(trusted_proxies=["127.0.0.1"], proxy_protocol=proxy_protocol)
    handler, wire = Recorder(), Wire()
    connection = ClientConnection(Http1Server(Frontend(settings, handler, Metrics())), secure=False)
    connection.connection_made(wire)
    for piece in pieces:
        connection.data_received(piece)
        await asyncio.sleep(0)
    connection.eof_received()
    async with asyncio.timeout(10):
        while not wire.closed:
            await asyncio.sleep(0)
    return handler.seen, [int(data[9:12]) for data in wire.written]


def cuts(data, draw):
    places = sorted(draw(st.sets(st.integers(0, len(data)), max_size=6)) | {0, len(data)})
    yield [data]
    yield [data[start:end] for start, end in pairwise(places)]
    yield [data[index : index + 1] for index in range(len(data))]


@st.composite
def requests(draw):
    method = draw(st.sampled_from(["GET", "POST", "BAN"]))
    target = "/" + draw(st.text("a/?%\xff", max_size=6))
    fields = [("Host", "site.example"), *draw(FIELDS)]
    pieces = [] if method == "GET" else draw(CONTENT)
    body = framed = b"".join(pieces)
    if method != "GET" and draw(st.booleans()):
        fields.append(("Transfer-Encoding", "chunked"))
        last = draw(st.sampled_from([chunk(b""), b"000;a=b\r\nTrailing: 1\r\n\r\n"]))
        framed = b"".join(map(chunk, pieces)) + last
    elif method != "GET":
        fields.append(("Content-Length", str(len(body))))
    before = b"\r\n" * draw(st.integers(0, 2))
    data = before + encode_head(f"{method} {target} HTTP/1.1", fields) + framed
    encoded = [(name.encode(), value.encode("latin-1")) for name, value in fields]
    return data, (method.encode(), target.encode("latin-1"), encoded, body)


@given(st.lists(requests(), min_size=1, max_size=4), st.booleans(), st.data())
def test_requests_split_at_any_byte(pipeline, greeted, source):
    data = GREETING * greeted + b"".join(data for data, _ in pipeline)
    expected = [meaning for _, meaning in pipeline], [204] * len(pipeline)
    for pieces in cuts(data, source.draw):
        assert uvloop.run(play(pieces, greeted)) == expected


@given(st.lists(requests(), min_size=1, max_size=3), st.data())
def test_a_damaged_stream_yields_the_same_requests_however_it_is_split(pipeline, source):
    data = bytearray(b"".join(data for data, _ in pipeline))
    place = source.draw(st.integers(0, len(data) - 1))
    data[place : place + 1] = source.draw(st.sampled_from([b"", b"\r", b"\n", b" ", b"\0", b"9"]))
    outcomes = [uvloop.run(play(pieces)) for pieces in cuts(bytes(data), source.draw)]
    assert outcomes[0][0] == outcomes[1][0] == outcomes[2][0]
    for seen, statuses in outcomes:
        assert statuses[: len(seen)] == [204] * len(seen)
        assert statuses[len(seen) :] in ([], [400], [501], [505])


class Events(list):
    def on_interim(self, response):
        self.append(response.status)

    def on_head(self, status, reason, fields, length):
        self += [status, reason, fields[:-1], b""]

    def on_content(self, data):
        self[-1] += data


@given(FIELDS, CONTENT, st.booleans(), st.data())
def test_responses_split_at_any_byte(fields, content, chunked, source):
    body = b"".join(content)
    if chunked:
        data = head(fields, chunked=True) + b"".join(map(chunk, [*content, b""]))
    else:
        data = head(fields, length=len(body)) + body
    encoded = [(name.encode(), value.encode("latin-1")) for name, value in fields]
    for pieces in cuts(head(status=103) + data, source.draw):
        parser = ResponseParser(for_head=False, for_upgrade=False)
        events = Events()
        for piece in pieces:
            assert not parser.complete
            assert not parser.feed(piece, events)
        assert parser.complete and parser.reusable
        assert events == [103, 200, b"OK", encoded, body]
