"""Builds the responses that Tenure writes itself."""

from email.utils import formatdate
from http import HTTPStatus

from tenure.cache.exchange import WholeResponse
from tenure.rules import cache_status
from tenure.rules.answers import Answer
from tenure.rules.messages import Request
from tenure.rules.results import Result


def own_head(code: int, status: bytes, length: int) -> Answer:
    """`status` is the value of Cache-Status."""
    fields = [
        (b"Date", formatdate(usegmt=True).encode()),
        (b"Content-Type", b"text/plain; charset=utf-8"),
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
) -> WholeResponse:
    text = f"{code} {HTTPStatus(code).phrase}: {explanation}\n".encode()
    added = [] if retry_after is None else [(b"Retry-After", retry_after)]
    body = b"" if request.method == b"HEAD" else text
    return WholeResponse(own_head(code, status, len(text)), added, body, publisher, Result.ERROR)
