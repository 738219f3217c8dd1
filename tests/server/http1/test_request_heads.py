"""One parser serves every connection, so no head may change how the next is read."""

from hypothesis import given
from hypothesis import strategies as st

from tenure.rules.faults import RejectedError
from tenure.server.http1.request_heads import HeadParser
from tenure.server.net.trust import Trust

LINES = [
    b"GET /a HTTP/1.1",
    b"HEAD /b?c HTTP/1.1",
    b"GET /a HTTP/1.0",
    b"POST /a HTTP/1.1",
    b"GET http://other.example/a HTTP/1.1",
    b"CONNECT /a HTTP/1.1",
]
FIELDS = [
    b"",
    b"Host: site.example\r\n",
    b"Host: site.example\r\nAccept: */*\r\nX-Forwarded-For: 192.0.2.1\r\n",
    b"Host: site.example\r\nConnection: close, accept\r\nAccept: */*\r\n",
    b"Host: site.example\r\nContent-Length: 3\r\n",
    b"Host: site.example\r\nHost: other.example\r\n",
    b"Host: a b\r\n",
    b"Host : site.example\r\n",
]


def read(parser, head):
    try:
        return parser.parse(head, b"http", "127.0.0.1", True)
    except RejectedError as error:
        return error.status


@given(st.lists(st.tuples(st.sampled_from(FIELDS), st.lists(st.sampled_from(LINES), max_size=4))))
def test_a_head_is_read_as_if_it_were_the_first(runs):
    parser = HeadParser(Trust([]))
    for fields, lines in runs:
        for line in lines:
            head = b"%b\r\n%b\r\n" % (line, fields)
            assert read(parser, head) == read(HeadParser(Trust([])), head)


NAMES = [b"Cookie", b"cookie", b"Referer", b"X-a", b"Accept", b"User-Agent", b"Authorization"]
NAMES += [b"Connection", b"CONNECTION", b"X-Connection", b"Content-Length", b"X-Forwarded-For"]
PIECES = [b"a", b" ", b"\t", b"\xe9", b":", b"\x00", b"\x7f", b"\r", b"\n", b"\r\n", b"\r\nX-b: 1"]
VALUES = st.sampled_from([b" a", b" keep-alive", b" close", b" 0", b" 192.0.2.1"]) | st.lists(
    st.sampled_from(PIECES), max_size=4
).map(b"".join)


@given(st.lists(st.sampled_from(NAMES), max_size=3), st.data())
def test_a_known_layout_gives_what_the_parser_would(names, data):
    parser = HeadParser(Trust([]))
    for values in [[b" keep-alive"] * 3, *data.draw(st.lists(st.tuples(*[VALUES] * 3)))]:
        fields = b"".join(b"%b:%b\r\n" % each for each in zip(names, values, strict=False))
        head = b"GET /a HTTP/1.1\r\nHost: site.example\r\n%b\r\n" % fields
        is_one_head = head.find(b"\r\n\r\n") == len(head) - 4
        if (known := parser.parse_known(head, b"http", "127.0.0.1", True)) is not None:
            assert is_one_head
            assert (known, 0, True) == read(HeadParser(Trust([])), head)
        elif is_one_head:
            read(parser, head)


def test_a_layout_serves_other_visitors_and_keeps_no_secret():
    head = b"GET /%b HTTP/1.1\r\nHost: a\r\nCookie: id=%b\r\nAccept: */*\r\n%b\r\n"
    parser = HeadParser(Trust([]))
    for more in (b"", b"Authorization: secret\r\n", b"X-Key: secret\r\n"):
        read(parser, head % (b"first", b"secret", more))

    known = parser.parse_known(head % (b"next", b"2", b""), b"http", "127.0.0.1", False)

    assert (known.target, known.headers[b"cookie"]) == (b"/next", b"id=2")
    assert "secret" not in repr(vars(parser._layouts))
