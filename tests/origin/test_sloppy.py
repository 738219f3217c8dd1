"""A sloppy response is repaired if it has one reading, and refused if it has two."""

import asyncio
import contextlib

import pytest

from benchmarks.servers import nginx, varnish
from tenure.origin.heads import InvalidResponseError
from tenure.origin.parsing import MAX_HEAD_SIZE, ResponseParser
from tests.support.client import BrokenTransferError, fetch
from tests.support.gateway import wired
from tests.support.origin import CLOSE, Origin
from tests.support.programs import require

OK, LENGTH, CHUNKED = b"HTTP/1.1 200 OK", b"Content-Length: 2", b"Transfer-Encoding: chunked"
CHUNKS = b"2\r\nok\r\n0\r\n\r\n"


def response(*lines, start=OK, body=b"ok"):
    return b"\r\n".join((start, *lines, b"", body))


def chunked(body):
    return response(CHUNKED, body=body)


# A field line, and the value of X-Note that a client must get.
NOTES = {
    b"X-Note : a": b"a",
    b"X-Note\t:a": b"a",
    b"X-Note: a \t": b"a",
    b"X-Note:": b"",
    b"X-Note: ": b"",
    b"X-Note:: a": b": a",
    b"X-Note: a\r\n b": b"a b",
    b"X-Note: a \n\tb\r\n c: d": b"a b c: d",
    b"X-Note:\r\n a": b"a",
    b"X-Note: a,\r\n Content-Length": b"a, Content-Length",
    b"X-Note: a\r": b"a",
    b"X-Note: a\tb\xff": b"a\tb\xff",
    b"X-Note: a\x01b\x7fc\x0c": b"a b c",
    b"X-Note": None,
    b"X-Note[1]: a": None,
    b'"X-Note": a': None,
    b"X-N\xc3\xb6te: a": None,
    OK: None,
}
STARTS = [
    *(b"HTTP/1.1 200", b"HTTP/1.1 200 ", b"HTTP/1.1  200  OK", b"HTTP/1.1\t200\tOK"),
    *(b"HTTP/1.1 200OK", b"HTTP/1.1 200.1 OK", b"HTTP/1.1 200 200 OK", b"HTTP/1.1 200 \xd6\x01K"),
    *(b"http/1.1 200 OK", b"HTTP/1.2 200 OK", b"HTTP/2.0 200 OK", b"HTTP/2 200", OK + b"\r"),
    *(b" " + OK, b"\r\n" + OK, b"\n\r\n" + OK),
    b"HTTP/1.1 100 Continue\r\nContent-Length: 5\r\n\r\n\r\n" + OK,
]
REPAIRED = [
    *(response(line, LENGTH) for line in NOTES),
    *(response(LENGTH, start=start) for start in STARTS),
    response(),
    response(LENGTH, LENGTH),
    response(LENGTH, b"content-length: 02"),
    response(b"Content-Length: 2, 2"),
    response(b"Content-Length:\t" + b"0" * 30 + b"2 "),
    response(LENGTH, b"Connection: content-length"),
    response(LENGTH, body=b"ok\r\n"),
    response(LENGTH, body=b"ok and more"),
    response(b"Transfer-Encoding: identity"),
    response(CHUNKED, CHUNKED, body=CHUNKS),
    response(b"Transfer-Encoding:\tChunked\t", body=CHUNKS),
    response(b"Transfer-Encoding: chunked,", body=CHUNKS),
    response(b"Transfer-Encoding: identity, chunked", body=CHUNKS),
    response(CHUNKED, start=b"HTTP/1.0 200 OK", body=CHUNKS),
    *(chunked(size + CHUNKS[1:]) for size in (b"0" * 30 + b"2", b"2  ", b"2\t", b" 2")),
    *(chunked(b"2" + extension + CHUNKS[1:]) for extension in (b";", b' ; a = "b"')),
    *(chunked(b"2\r\nok\r\n" + last + b"\r\n\r\n") for last in (b"000", b"0 ", b"0;a")),
    chunked(b"2\nok\n0\n\n"),
    chunked(b"2\r\nok\r\n0\r\nA : b\r\njunk\r\n\r\n"),
    chunked(CHUNKS + b"junk"),
    b"HTTP/1.1 200 OK\nContent-Length: 2\n\nok",
    b"HTTP/1.1 200 OK\nContent-Length: 2\n\r\nok",
    b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\nok",
]
BODILESS = [
    response(*lines, start=b"HTTP/1.1 %d X" % status, body=body)
    for status in (204, 304)
    for lines, body in (
        ([], b"ok"),
        ([LENGTH], b"ok"),
        ([CHUNKED], CHUNKS),
        ([CHUNKED, LENGTH], b""),
        ([LENGTH, b"Content-Length: 0"], b""),
        ([b"Transfer-Encoding: gzip"], b""),
    )
]
AMBIGUOUS = [
    response(LENGTH, b"Content-Length: 1"),
    *(response(b"Content-Length: " + value) for value in (b"", b"+2", b"-1", b"2,", b"9" * 5000)),
    response(CHUNKED, LENGTH, body=CHUNKS),
    response(b"Transfer-Encoding: identity", LENGTH),
    *(
        response(b"Transfer-Encoding: " + value, body=CHUNKS)
        for value in (b"chunked, chunked", b"chunked, identity", b"chunked;a=b", b'"chunked"')
    ),
    response(b"Content-Length : 2"),
    response(b"Content-Length:\r\n 2"),
    response(b"Transfer-Encoding : chunked", body=CHUNKS),
    response(b"Transfer-Encoding:\x0bchunked", body=CHUNKS),
    response(b"A: b\r\n Content-Length: 1"),
    *(
        response(line, LENGTH)
        for line in (
            *(b" A: b", b"A: b\r\n ", b"A: b\r\n\r", b": a", b"A B: c", b"a line of a body"),
            *(b"A: b\0", b"A: b\rSet-Cookie: c", b"A\x01: b", b"HTTP/1.1 404 Not Found"),
            *(b"A: b\r\n Cache-Control: private", b"A: b\r\n\tset-cookie : c", b"Vary;Cookie"),
            *(b"Cache-Control=private", b'"Cache-Control": private', b"Cache-Control: pri\x01vate"),
            b"\xef\xbb\xbfCache-Control: private",
        )
    ),
    *(
        response(LENGTH, start=start)
        for start in (b"HTTP/1.1 2000 OK", b"HTTP/1.1 20 OK", b"HTTP/1.1 099", b"ICY 200 OK")
    ),
    *(chunked(size + CHUNKS[1:]) for size in (b"0x2", b"+2", b"2 x", b"1", b"2\r", b"f" * 17)),
    chunked(b"2\r\nok0\r\n\r\n"),
    chunked(b"2\r\nok\r\n\r\n0\r\n\r\n"),
    chunked(b"2;" + b"x" * 20_000 + CHUNKS[1:]),
]


class Parsed:
    def __init__(self, data, size):
        self.body, parser = b"", ResponseParser(for_head=False, for_upgrade=False)
        for start in range(0, len(data), size):
            piece = data[start : start + size]
            while piece:
                piece = parser.feed(piece, self)
        self.whole, self.reusable = parser.complete or parser.ends_at_close, parser.reusable

    def on_interim(self, response):
        pass

    def on_head(self, status, reason, fields, length):
        self.status, self.fields = status, fields

    def on_content(self, data):
        self.body += data


def each_way(data):
    return [Parsed(data, size) for size in (1, 2, 7, len(data))]


def shown(data):
    return repr(data[:90])


@pytest.mark.parametrize("data", REPAIRED, ids=shown)
def test_a_slip_with_one_reading_is_repaired(data):
    assert {(each.status, each.body, each.whole) for each in each_way(data)} == {(200, b"ok", True)}


@pytest.mark.parametrize("line", NOTES)
def test_a_field_is_passed_on_in_its_proper_form_or_not_at_all(line):
    note = [] if NOTES[line] is None else [(b"X-Note", NOTES[line])]
    for each in each_way(response(line, b"After: 1", LENGTH)):
        assert each.fields == [*note, (b"After", b"1"), (b"Via", b"1.1 tenure")]


@pytest.mark.parametrize("data", BODILESS, ids=shown)
def test_a_body_where_none_is_allowed_is_dropped_with_its_connection(data):
    outcomes = {(each.body, each.whole, each.reusable) for each in each_way(data)}
    assert outcomes == {(b"", True, False)}


@pytest.mark.parametrize("data", AMBIGUOUS, ids=shown)
@pytest.mark.parametrize("size", [1, 2**20])
def test_a_slip_with_two_readings_is_refused(data, size):
    with pytest.raises(InvalidResponseError):
        Parsed(data, size)


def padded(size, part):
    """A response in which `part` takes exactly `size` bytes."""
    if part == "trailer":
        return chunked(b"2\r\nok\r\n0\r\nA: " + b"x" * (size - 7) + b"\r\n\r\n")
    hints = b"HTTP/1.1 103 Early Hints\r\n\r\n" * 5000
    before = {"head": b"", "1xx": hints, "blank lines": b"\r\n" * 100_000}[part]
    room = size - len(before + response(b"A: ", LENGTH, body=b""))
    return before + response(b"A: " + b"x" * room, LENGTH)


@pytest.mark.parametrize("part", ["head", "1xx", "blank lines", "trailer"])
@pytest.mark.parametrize("size", [1000, 240_000, 2**20])
def test_the_limit_on_a_head_is_exact_however_it_is_split(part, size):
    assert Parsed(padded(MAX_HEAD_SIZE, part), size).body == b"ok"
    for too_large in (MAX_HEAD_SIZE + 1, 480_000):
        with pytest.raises(InvalidResponseError, match=r"is over|too large"):
            Parsed(padded(too_large, part), size)


def test_a_large_head_is_left_for_a_feed_of_its_own():
    data, parser = padded(100_000, "head"), ResponseParser(for_head=False, for_upgrade=False)
    events = Parsed(b"", 1)
    assert (parser.feed(data, events), events.body) == (data, b"")
    assert (parser.feed(data, events), events.body) == (b"", b"ok")


@pytest.mark.parametrize("line", [b"Cache-Control : private", b"Cache-Control: a,\r\n private"])
async def test_a_repaired_caching_field_is_obeyed(start_proxy, line):
    async with Origin(response(b"Cache-Control : max-age=60", LENGTH)) as origin:
        origin.on("/private", response(b"Cache-Control: max-age=60", line, LENGTH))
        proxy = await start_proxy({"publishers": {"site": {"origins": [origin.url]}}})
        for target in ("/private", "/public") * 2:
            assert (await fetch(proxy.port, target)).body == b"ok"
            await proxy.settle()
        assert [each.target for each in origin.requests] == ["/private", "/public", "/private"]


async def outcome(port, number):
    """The status and body, or None if the response did not get through."""
    with contextlib.suppress(BrokenTransferError, asyncio.IncompleteReadError, OSError, ValueError):
        answer = await fetch(port, f"/{number}", {"Cookie": "a", "Connection": "close"})
        return (answer.status, answer.body) if answer.status < 500 else None


async def test_nothing_is_refused_that_nginx_and_varnish_read_alike():
    require("nginx")
    require("varnishd")
    table, agreed = REPAIRED + BODILESS + AMBIGUOUS, 0
    async with wired() as (gateway, origin):
        passing = f"location / {{ proxy_pass {origin.url}; proxy_http_version 1.1; }}"
        with nginx(passing) as first, varnish(origin) as second:
            for number, data in enumerate(table):
                origin.on(f"/{number}", [data, CLOSE])
                ours = await outcome(gateway.port, number)
                assert (ours is None) == (data in AMBIGUOUS), data
                theirs = await outcome(first.port, number)
                if theirs is not None and theirs == await outcome(second.port, number):
                    agreed += 1
                    assert ours == theirs, data
    assert agreed >= 30
