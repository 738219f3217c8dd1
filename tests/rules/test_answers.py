from email import message_from_bytes

import pytest

from tenure.rules.answers import Representation
from tenure.rules.messages import index_fields
from tests.support.messages import NOW, request, response

BODY = b"0123456789"
WHOLE = response('ETag: "a"', "Content-Type: text/plain", "Cache-Control: max-age=9")


def shape(*lines, reply=WHOLE, length=10, method="GET"):
    answer = Representation(reply, length).answer(
        request(*lines, method=method), NOW, lambda: b"cut"
    )
    content = b"".join(p if isinstance(p, bytes) else BODY[p.start : p.stop] for p in answer.parts)
    return answer, index_fields(answer.fields), content


def test_a_304_comes_before_a_range_and_describes_no_content():
    answer, headers, content = shape('If-None-Match: "a"', "Range: bytes=0-1")
    assert (answer.status, content) == (304, b"")
    assert headers == {b"etag": b'"a"', b"cache-control": b"max-age=9"}


def test_an_unsatisfiable_range_cannot_be_cached_downstream():
    answer, headers, _ = shape("Range: bytes=10-")
    assert (answer.status, answer.length) == (416, 0)
    assert headers == {b"etag": b'"a"', b"content-range": b"bytes */10"}


def test_several_ranges_make_a_message_that_a_mime_parser_reads():
    answer, headers, content = shape("Range: bytes=-2,0-1")
    message = message_from_bytes(
        b"Content-Type: %b\r\n\r\n%b" % (headers[b"content-type"], content)
    )
    parts = [
        (p["Content-Type"], p["Content-Range"], p.get_payload()) for p in message.get_payload()
    ]
    assert parts == [("text/plain", "bytes 0-1/10", "01"), ("text/plain", "bytes 8-9/10", "89")]
    assert (answer.status, answer.length) == (206, len(content))


@pytest.mark.parametrize(
    "case",
    [
        {"method": "HEAD"},
        {"length": None},
        {"length": 0},
        {"reply": response(status=404)},
        {"reply": response("Content-Encoding: gzip")},
    ],
)
def test_when_ranges_are_ignored(case):
    answer, _, _ = shape("Range: bytes=0-1,5-6", **case)
    assert answer.fields == case.get("reply", WHOLE).fields
    assert answer.status == case.get("reply", WHOLE).status
