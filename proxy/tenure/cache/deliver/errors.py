"""The form of the responses that Tenure writes itself."""

from email.utils import formatdate
from http import HTTPStatus

from tenure.rules import cache_status
from tenure.rules.messages import Response


def own_response(code: int, status: bytes) -> Response:
    fields = [
        (b"Date", formatdate(usegmt=True).encode()),
        (b"Content-Type", b"text/plain; charset=utf-8"),
        (b"Cache-Control", b"no-store"),
        (cache_status.FIELD, status),
    ]
    return Response(code, HTTPStatus(code).phrase.encode(), fields)


def error_text(code: int, explanation: str) -> bytes:
    return f"{code} {HTTPStatus(code).phrase}: {explanation}\n".encode()
