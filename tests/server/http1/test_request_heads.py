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
