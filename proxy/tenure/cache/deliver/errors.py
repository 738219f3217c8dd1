"""Builds the responses that Tenure writes itself."""

from email.utils import formatdate
from http import HTTPStatus

from tenure.cache.exchange import WholeResponse
from tenure.config.error_page import ErrorPage
from tenure.rules import cache_status
from tenure.rules.answers import Answer
from tenure.rules.messages import Request
from tenure.rules.results import Result

_PLAIN_TEXT = b"text/plain; charset=utf-8"


def own_head(code: int, status: bytes, length: int, content_type: bytes = _PLAIN_TEXT) -> Answer:
    """`status` is the value of Cache-Status."""
    fields = [
        (b"Date", formatdate(usegmt=True).encode()),
        (b"Content-Type", content_type),
        (b"Cache-Control", b"no-store"),
        (cache_status.FIELD, status),
    ]
    return Answer(code, HTTPStatus(code).phrase.encode(), fields, length)


def error_response(
    request: Request,
    publisher: str,
    code: int,
    explanation: str,
    status: bytes,
    retry_after: bytes | None = None,
    page: ErrorPage | None = None,
) -> WholeResponse:
    if page is None:
        kind, text = _PLAIN_TEXT, f"{code} {HTTPStatus(code).phrase}: {explanation}\n".encode()
    else:
        kind, text = page.content_type, page.render(code, explanation)
    head = own_head(code, status, len(text), kind)
    added = [] if retry_after is None else [(b"Retry-After", retry_after)]
    body = b"" if request.method == b"HEAD" else text
    return WholeResponse(head, added, body, publisher, Result.ERROR)
