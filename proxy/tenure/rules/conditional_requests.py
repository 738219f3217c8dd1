"""Builds and evaluates conditional requests (RFC 9111 section 4.3, RFC 9110 section 13)."""

import re
from collections.abc import Set
from dataclasses import replace

from tenure.rules.dates import parse_date
from tenure.rules.forwarding import without
from tenure.rules.messages import Fields, Request, Response, index_fields

CONDITIONS = frozenset({b"if-none-match", b"if-modified-since", b"if-range", b"range"})
"""These request fields can make an origin send less than the whole object."""

_ENTITY_TAG = re.compile(rb'(?:W/)?("[^"]*"|[^\s,"]+)')
_DESCRIBE_STORED_BYTES = frozenset(
    b"content-digest content-encoding content-range digest repr-digest".split()
)
_QUOTED = re.compile(rb'="[^"\\]*+"')


def is_conditional(request: Request) -> bool:
    return not request.headers.keys().isdisjoint(CONDITIONS)


def rewritten(request: Request, dropped: Set[bytes], added: Fields) -> Request:
    if not added and dropped.isdisjoint(request.headers):
        return request
    fields = without(request.fields, dropped) + added
    return replace(request, fields=fields, headers=index_fields(fields))


def validators(stored: Response) -> Fields:
    """The conditions that ask whether `stored` is still right (RFC 9111 section 4.3.1)."""
    if not 200 <= stored.status < 300:  # An origin ignores them (RFC 9110 section 13.2.1).
        return []
    pairs = ((b"If-None-Match", b"etag"), (b"If-Modified-Since", b"last-modified"))
    return [(name, stored.headers[source]) for name, source in pairs if source in stored.headers]


def confirmed_by_304(stored: Response, update: Response, now: float) -> bool:
    """Whether a 304 to our conditions is about `stored` (RFC 9111 section 4.3.4)."""
    ours, theirs = stored.headers.get(b"etag"), update.headers.get(b"etag")
    if ours is not None and theirs is not None:
        return _opaque(ours) == _opaque(theirs)
    # After a rollback the origin has an older file, which is also "not modified since".
    was, is_now = (parse_date(each.headers.get(b"last-modified"), now) for each in (stored, update))
    return was is None or is_now is None or is_now >= was


def confirmed_by_head(stored: Response, size: int, update: Response, length: int | None) -> bool:
    """Whether a full answer to HEAD describes `stored` (RFC 9111 section 4.3.5)."""
    if not stored.status == update.status == 200 or length not in (None, size):
        return False
    # A page can change and keep its length, so regular HEADs would keep an old body for ever.
    if update.headers.keys().isdisjoint((b"etag", b"last-modified")):
        return False
    return all(
        update.headers[name] == stored.headers.get(name)
        for name in (b"etag", b"last-modified", b"content-encoding")
        if name in update.headers
    )


def freshened(stored: Response, update: Response) -> Response:
    """Update `stored` with the fields of the response that confirmed it (RFC 9111 section 3.2)."""
    fixed = _DESCRIBE_STORED_BYTES | (stored.headers.keys() & {b"etag"})
    if not _same_media_type(stored, update):
        fixed |= {b"content-type"}
    replaced = (update.headers.keys() - fixed) | {b"age"}
    fields = without(stored.fields, replaced) + without(update.fields, fixed)
    return Response(stored.status, stored.reason, fields)


def not_modified(request: Request, response: Response, now: float) -> bool:
    """Whether the client already has this response (RFC 9111 section 4.3.2)."""
    if not 200 <= response.status < 300:  # RFC 9110 section 13.2.1
        return False
    tags = request.headers.get(b"if-none-match")
    if tags is not None:  # RFC 9110 section 13.1.2, which also overrides If-Modified-Since
        etag = response.headers.get(b"etag")
        return tags == b"*" or (etag is not None and _opaque(etag) in _ENTITY_TAG.findall(tags))
    since = parse_date(request.headers.get(b"if-modified-since"), now)
    if since is None:
        return False
    stamp = response.headers.get(b"last-modified") or response.headers.get(b"date")
    modified = parse_date(stamp, now)
    return modified is not None and modified <= since


def range_applies(request: Request, response: Response, now: float) -> bool:
    """Evaluate If-Range, which accepts only a strong validator (RFC 9110 section 13.1.5)."""
    condition = request.headers.get(b"if-range")
    if condition is None:
        return True
    if condition.startswith((b'"', b"W/")):
        return condition.startswith(b'"') and condition == response.headers.get(b"etag")
    modified = parse_date(response.headers.get(b"last-modified"), now)
    date = parse_date(response.headers.get(b"date"), now)
    if modified is None or date is None or date - modified < 1:  # RFC 9110 section 8.8.2.2
        return False
    return parse_date(condition, now) == modified


def _same_media_type(stored: Response, update: Response) -> bool:
    """Many servers put their default type on a 304, which has no content to take a type from."""
    ours, theirs = (each.headers.get(b"content-type", b"") for each in (stored, update))
    if b"," in _QUOTED.sub(b"", theirs):  # Browsers use the last type of a list.
        return False
    old, new = (value.partition(b";")[0].strip().lower() for value in (ours, theirs))
    # A multipart body holds the boundary that its type names.
    return old == new and not old.startswith(b"multipart/")


def _opaque(etag: bytes) -> bytes:
    """Return the part of an ETag that weak comparison uses (RFC 9110 section 8.8.3.2)."""
    return etag.removeprefix(b"W/")
