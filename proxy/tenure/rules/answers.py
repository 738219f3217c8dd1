"""Decides which part of a whole response a client is sent: all, none, or some ranges."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from tenure.rules.conditional_requests import is_conditional, not_modified, range_applies
from tenure.rules.forwarding import without
from tenure.rules.messages import Fields, Request, Response
from tenure.rules.policy import Policy
from tenure.rules.ranges import RangeSpec, Span, parse_range, resolve

_WITHOUT_CONTENT = frozenset(
    {
        b"content-digest",
        b"content-disposition",
        b"content-encoding",
        b"content-language",
        b"content-md5",
        b"content-range",
        b"content-type",
    }
)
_OF_WHOLE_CONTENT = frozenset({b"content-digest", b"content-md5", b"content-range"})
_FRESHNESS_FIELDS = frozenset({b"cache-control", b"cdn-cache-control", b"expires"})
_ENDLESS = 2**63


@dataclass(slots=True)
class Answer:
    """The head of a response to a client, and the plan of its content. Treat it as immutable."""

    status: int
    reason: bytes
    fields: Fields
    length: int | None
    parts: tuple[bytes | Span, ...] = ()
    """The content: bytes to send as they are, and spans of the whole body. HEAD gets none."""
    whole: bool = False
    """Whether its content is the whole body, and nothing else."""
    encodings: dict[str, Any] = field(default_factory=dict, compare=False, repr=False)
    """A protocol may keep its encoding of this head here, under its own name."""


class Representation:
    """A whole response, from which each client's answer is cut.

    The two answers that do not depend on the client are made once.
    """

    __slots__ = ("_has_ranges", "_not_modified", "length", "response", "whole")

    def __init__(self, response: Response, length: int | None, has_ranges: bool = True) -> None:
        self.response = response
        self._has_ranges = has_ranges
        self.length = length
        empty = length == 0 or response.status in (204, 304)
        parts = () if empty else (Span(0, _ENDLESS if length is None else length),)
        status, reason, fields = response.status, response.reason, response.fields
        self.whole = Answer(status, reason, fields, length, parts, not empty)
        self._not_modified: Answer | None = None

    def answer(self, request: Request, now: float, boundary: Callable[[], bytes]) -> Answer:
        """Apply the client's conditions and ranges, in the order of RFC 9110 section 13.2.2."""
        if not is_conditional(request):
            return self.whole
        response, length = self.response, self.length
        if not_modified(request, response, now):
            if self._not_modified is None:
                # RFC 9110 section 15.4.5. Other fields stay, as they update the client's copy.
                fields = without(response.fields, _WITHOUT_CONTENT)
                self._not_modified = Answer(304, b"Not Modified", fields, None)
            return self._not_modified
        specs = wanted_ranges(request, response, now)
        if not specs or not length or not self._has_ranges:
            return self.whole
        return _partial(response, resolve(specs, length), length, boundary) or self.whole


def wanted_ranges(request: Request, response: Response, now: float) -> list[RangeSpec]:
    """Ranges are defined only for a GET that would have had a 200 (RFC 9110 section 14.2)."""
    if request.method != b"GET" or response.status != 200 or b"range" not in request.headers:
        return []
    return parse_range(request.headers[b"range"]) if range_applies(request, response, now) else []


def edited(response: Response, policy: Policy, also_without: bytes | None = None) -> Response:
    """Returns the response with the headers that the operator sets and removes."""
    removed = policy.remove_headers
    if also_without in response.headers:
        removed |= {also_without}
    if not removed:
        return response
    fields = [*without(response.fields, removed), *policy.set_headers]
    return Response(response.status, response.reason, fields)


def _partial(
    response: Response, spans: list[Span], length: int, boundary: Callable[[], bytes]
) -> Answer | None:
    """Returns None if the whole body must be sent instead."""
    if not spans:  # RFC 9110 section 15.5.17
        fields = without(response.fields, _WITHOUT_CONTENT | _FRESHNESS_FIELDS)
        fields.append((b"Content-Range", b"bytes */%d" % length))
        return Answer(416, b"Range Not Satisfiable", fields, 0)
    if len(spans) == 1:  # RFC 9110 section 15.3.7.1
        fields = without(response.fields, _OF_WHOLE_CONTENT)
        fields.append((b"Content-Range", spans[0].content_range(length)))
        return Answer(206, b"Partial Content", fields, spans[0].size, (spans[0],))
    if b"content-encoding" in response.headers:  # Clients would try to decode the boundaries.
        return None
    return _multipart(response, spans, length, boundary())


def _multipart(response: Response, spans: list[Span], length: int, boundary: bytes) -> Answer:
    """RFC 9110 section 15.3.7.2."""
    content_type = response.headers.get(b"content-type")
    type_line = b"Content-Type: %b\r\n" % content_type if content_type else b""
    parts: list[bytes | Span] = []
    for span in spans:
        lines = (boundary, type_line, span.content_range(length))
        parts += [b"\r\n--%b\r\n%bContent-Range: %b\r\n\r\n" % lines, span]
    parts.append(b"\r\n--%b--\r\n" % boundary)
    fields = without(response.fields, _OF_WHOLE_CONTENT | {b"content-type"})
    fields.append((b"Content-Type", b"multipart/byteranges; boundary=" + boundary))
    size = sum(part.size if isinstance(part, Span) else len(part) for part in parts)
    return Answer(206, b"Partial Content", fields, size, tuple(parts))
