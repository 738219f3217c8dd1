"""The few responses that a connection gives without a handler."""

from tenure.cache.deliver.errors import error_response, own_head
from tenure.cache.exchange import WholeResponse
from tenure.metrics.declarations import NO_PUBLISHER
from tenure.rules import cache_status
from tenure.rules.messages import Request
from tenure.rules.results import Result


def rejection(
    request: Request, code: int, explanation: str, detail: str, publisher: str = NO_PUBLISHER
) -> WholeResponse:
    status, retry_after = cache_status.generated(detail), b"1" if code == 429 else None
    return error_response(request, publisher, code, f"{explanation}.", status, retry_after)


def overloaded(request: Request, publisher: str) -> WholeResponse:
    explanation = "this connection has too many unread responses; try again in a moment."
    status = cache_status.generated("overloaded")
    return error_response(request, publisher, 503, explanation, status, b"1")


def last_hop_response(request: Request) -> WholeResponse:
    """Answers OPTIONS or TRACE with `Max-Forwards: 0` (RFC 9110 section 7.6.2)."""
    if request.method == b"OPTIONS":
        head = own_head(200, cache_status.generated("max_forwards"), 0)
        return WholeResponse(head, [], b"", NO_PUBLISHER, Result.BYPASS)
    return rejection(request, 501, "this proxy does not echo requests", "max_forwards")
