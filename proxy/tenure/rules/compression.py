"""Decides in which content coding a client gets a response, and what that does to its head."""

import re

from tenure.rules.answers import Representation
from tenure.rules.coded_etags import coded_etag, etag_held_by
from tenure.rules.directives import parse_directives
from tenure.rules.forwarding import is_event_stream, members, without
from tenure.rules.memo import bounded_memo
from tenure.rules.messages import Request, Response
from tenure.rules.negotiation import (
    BROTLI,
    DECODABLE,
    GZIP,
    IDENTITY,
    ZSTD,
    coding_of,
    coding_quality,
    parse_weights,
)
from tenure.rules.policy import Policy

SMALLEST = 256
"""A shorter body gains less from compression than the fields that announce it cost."""
ANY = b"*"
"""It stands for the coding in the name of a variant from which every coding can be made."""
ABOUT_THE_BYTES = frozenset(
    b"accept-ranges content-digest content-encoding content-md5 digest etag repr-digest".split()
)
"""These fields are wrong for a body that has been changed."""

_TEXT = re.compile(
    rb"(?:text/[^;,]+|[a-z]+/[^;,]+\+(?:json|xml)"
    rb"|application/(?:(?:x-)?(?:javascript|ndjson|yaml|font-ttf)|ecmascript|json|xml|wasm|toml"
    rb"|vnd\.ms-fontobject|vnd\.apple\.mpegurl)"
    rb"|font/(?:ttf|otf)|image/(?:bmp|x-icon|vnd\.microsoft\.icon))\s*(?:;|\Z)",
    re.IGNORECASE,
)


def is_text(response: Response) -> bool:
    """Whether its type compresses well. An event stream is left alone, as each event is urgent."""
    headers = response.headers
    return bool(_TEXT.match(headers.get(b"content-type", b""))) and not is_event_stream(headers)


def forbids_transforming(headers: dict[bytes, bytes]) -> bool:
    """RFC 9111 sections 5.2.1.6 and 5.2.2.6."""
    return b"cache-control" in headers and _has_no_transform(headers[b"cache-control"])


def serves_every_coding(response: Response, policy: Policy) -> bool:
    """Whether we can make from it whatever coding a client needs."""
    if not policy.compress or forbids_transforming(response.headers):
        return False
    return coding_of(response) in DECODABLE


@bounded_memo(entries=512, longest=128)
def best_coding(accept_encoding: bytes, source: bytes) -> bytes:
    """The client's weights decide. Among equals, a body that is compressed already stays so.

    zstd is next, since it costs a quarter of what br does. A wildcard gets only gzip.
    """
    named = parse_weights(accept_encoding)
    codings = [*(each for each in (ZSTD, BROTLI) if each in named), GZIP, IDENTITY]
    if source != IDENTITY:
        codings.insert(0, source)
    best = max(codings, key=lambda coding: coding_quality(accept_encoding, coding))
    return best if coding_quality(accept_encoding, best) else IDENTITY


def resumes_by_date(request: Request) -> bool:
    """A date does not say in which coding the client has the first part."""
    return not request.headers.get(b"if-range", b'"').startswith((b'"', b"W/"))


class Negotiable:
    """A response that may be sent in several codings, with its head in each of them."""

    __slots__ = ("_by_coding", "_compressible", "_response", "source")

    def __init__(self, response: Response, compressible: bool) -> None:
        self._response = _varying(response)
        self._compressible = compressible
        self._by_coding: dict[bytes, Representation] = {}
        self.source = coding_of(response)
        """The body is at hand in this coding."""

    def choose(self, request: Request, length: int | None, may_compress: bool) -> bytes:
        """`length` is that of the body in its source coding."""
        source, headers = self.source, request.headers
        if self._response.status in (204, 206, 304):
            return source
        accepted = headers.get(b"accept-encoding", b"")
        readable = source if coding_quality(accepted, source) else IDENTITY
        if not (may_compress and self._compressible) or forbids_transforming(headers):
            return readable
        if length is not None and length < SMALLEST and readable == source:
            return source
        # Ranges are cut only from bytes that every worker has alike, so never from ours.
        if b"range" in headers and headers.get(b"if-range", b'"').startswith(b'"'):
            return readable
        return best_coding(accepted, source)

    def representation(self, coding: bytes, length: int | None) -> Representation:
        found = self._by_coding.get(coding)
        if found is None or found.length != length:
            response = self._head_in(coding) if found is None else found.response
            has_ranges = coding in (self.source, IDENTITY)
            found = self._by_coding[coding] = Representation(response, length, has_ranges)
        return found

    def _head_in(self, coding: bytes) -> Response:
        response = self._response
        if coding == self.source:
            return response
        fields = without(response.fields, ABOUT_THE_BYTES)
        if coding != IDENTITY:
            fields += ((b"Content-Encoding", coding), (b"Accept-Ranges", b"none"))
        if etag := coded_etag(response.headers.get(b"etag", b""), coding):
            fields.append((b"ETag", etag))
        return Response(response.status, response.reason, fields)


def negotiable(
    original: Response, response: Response, policy: Policy, variant: bytes = b""
) -> Negotiable | None:
    """`response` is `original` as the operator has edited it. None means that it is sent as is.

    A `variant` that any client may get is decoded even if a later 304 has brought no-transform.
    """
    if not (serves_every_coding(original, policy) or (policy.compress and variant[:1] == ANY)):
        return None
    # An origin's 304 seldom says what type it is about.
    untyped = response.status == 304 and b"content-type" not in response.headers
    if untyped or is_text(response) or coding_of(response) != IDENTITY:
        forbidden = forbids_transforming(original.headers) or forbids_transforming(response.headers)
        return Negotiable(response, is_text(response) and not forbidden)
    return None


def with_etag_held_by(request: Request, not_modified: Response) -> Response:
    """An origin's 304 has its own ETag, where the client asked about one that we made from it."""
    etag = etag_held_by(request, not_modified.headers.get(b"etag", b""))
    if etag is None:
        return not_modified
    fields = [*without(not_modified.fields, ABOUT_THE_BYTES), (b"ETag", etag)]
    return Response(not_modified.status, not_modified.reason, fields)


def _varying(response: Response) -> Response:
    vary = response.headers.get(b"vary", b"")
    if not {b"accept-encoding", b"*"}.isdisjoint(members(vary)):
        return response
    field = (b"Vary", vary + b", Accept-Encoding" if vary else b"Accept-Encoding")
    return Response(response.status, response.reason, [*without(response.fields, {b"vary"}), field])


@bounded_memo(entries=256, longest=256)
def _has_no_transform(cache_control: bytes) -> bool:
    return any(name == b"no-transform" for name, _ in parse_directives(cache_control))
