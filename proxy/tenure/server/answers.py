"""The few answers that a connection gives without a handler."""

from email.utils import formatdate
from http import HTTPStatus

from tenure.cache.exchange import ReadyAnswer
from tenure.metrics.declarations import NO_PUBLISHER
from tenure.rules import cache_status
from tenure.rules.messages import Request, field_lines
from tenure.rules.results import Result


def error_answer(request: Request, status: int, explanation: str, detail: str) -> ReadyAnswer:
    text = f"{status} {HTTPStatus(status).phrase}: {explanation}.\n"
    return _answer(request, status, text.encode(), detail, Result.ERROR)


def last_hop_answer(request: Request) -> ReadyAnswer:
    """For OPTIONS or TRACE with `Max-Forwards: 0` (RFC 9110 section 7.6.2)."""
    if request.method == b"OPTIONS":
        return _answer(request, 200, b"", "max_forwards", Result.BYPASS)
    return error_answer(request, 501, "this proxy does not echo requests", "max_forwards")


def _answer(request: Request, status: int, body: bytes, detail: str, result: Result) -> ReadyAnswer:
    fields = [
        (b"Date", formatdate(usegmt=True).encode()),
        (b"Content-Type", b"text/plain; charset=utf-8"),
        (b"Cache-Control", b"no-store"),
        (cache_status.FIELD, cache_status.generated(detail)),
        (b"Content-Length", b"%d" % len(body)),
    ]
    line = b"HTTP/1.1 %d %b\r\n" % (status, HTTPStatus(status).phrase.encode())
    content = b"" if request.method == b"HEAD" else body
    return ReadyAnswer(status, line + field_lines(fields), content, NO_PUBLISHER, result)
