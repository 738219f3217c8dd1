"""The few answers that a connection gives without a handler."""

from tenure.cache.deliver.errors import error_text, own_response
from tenure.cache.exchange import ReadyAnswer
from tenure.metrics.declarations import NO_PUBLISHER
from tenure.rules import cache_status
from tenure.rules.messages import Request, head_lines
from tenure.rules.results import Result


def error_answer(request: Request, status: int, explanation: str, detail: str) -> ReadyAnswer:
    return _answer(request, status, error_text(status, f"{explanation}."), detail, Result.ERROR)


def last_hop_answer(request: Request) -> ReadyAnswer:
    """For OPTIONS or TRACE with `Max-Forwards: 0` (RFC 9110 section 7.6.2)."""
    if request.method == b"OPTIONS":
        return _answer(request, 200, b"", "max_forwards", Result.BYPASS)
    return error_answer(request, 501, "this proxy does not echo requests", "max_forwards")


def _answer(request: Request, status: int, body: bytes, detail: str, result: Result) -> ReadyAnswer:
    response = own_response(status, cache_status.generated(detail))
    fields = [*response.fields, (b"Content-Length", b"%d" % len(body))]
    head = head_lines(status, response.reason, fields)
    content = b"" if request.method == b"HEAD" else body
    return ReadyAnswer(status, head, content, NO_PUBLISHER, result)
