"""Writes the head of an assembled page, which is as cacheable as its strictest part. No I/O."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from email.utils import formatdate

from tenure.cache.copies import Copy
from tenure.rules.compression import ABOUT_THE_BYTES, forbids_transforming
from tenure.rules.dates import parse_date
from tenure.rules.directives import parse_directives, parse_seconds
from tenure.rules.forwarding import members
from tenure.rules.messages import Response
from tenure.rules.storing import forbidden_by_origin

_FOR_OTHER_CACHES = (b"surrogate-control", b"edge-control", b"-cache-control")
"""The fields whose names end like this tell some caches what Cache-Control tells the rest."""
_OF_THE_SHELL = ABOUT_THE_BYTES | frozenset(
    b"age cache-control date expires last-modified vary x-accel-expires".split()
)
_RESTRICTIONS = frozenset(
    b"private no-store no-cache must-revalidate proxy-revalidate no-transform".split()
)
_UNCACHEABLE = frozenset({b"private", b"no-store"})


@dataclass(frozen=True, slots=True)
class Cacheability:
    """What browsers and other caches may do with a part, or with a page."""

    restrictions: frozenset[bytes] = _UNCACHEABLE
    browsers_until: float = 0.0
    shared_until: float = 0.0
    vary: frozenset[bytes] = frozenset()
    public: bool = False
    personal: bool = False
    """It may have been made for this visitor alone."""


def cacheability(
    original: Response, response: Response, copy: Copy | None, personal: bool
) -> Cacheability:
    """`response` has the operator's edits. They cannot outlast the part's freshness here."""
    headers = response.headers
    found = dict(reversed(list(parse_directives(headers.get(b"cache-control", b"")))))
    restrictions = set(_RESTRICTIONS & found.keys())
    if forbids_transforming(original.headers):
        restrictions.add(b"no-transform")
    if copy is None or forbidden_by_origin(original, copy.prepared.policy):
        return Cacheability(_UNCACHEABLE | restrictions, personal=personal)
    browsers = shared = _lifetime(found, headers, copy.stored.response_time)
    if b"s-maxage" in found:
        shared = parse_seconds(found[b"s-maxage"]) or 0
    for name, value in headers.items():
        if name.endswith(_FOR_OTHER_CACHES):
            for directive, argument in parse_directives(value):
                if directive in (b"max-age", b"s-maxage"):
                    shared = min(shared, parse_seconds((argument or b"").partition(b"+")[0]) or 0)
                elif directive in _RESTRICTIONS:
                    restrictions.add(directive)
    freshness, policy = copy.prepared.freshness, copy.prepared.policy
    until = 0.0 if copy.stored.soft_purged else freshness.fresh_until
    vary = {*members(headers.get(b"vary", b"")), *members(original.headers.get(b"vary", b""))}
    vary.update(policy.key_headers, [b"cookie"] if policy.key_cookies else [])
    return Cacheability(
        frozenset(restrictions),
        min(freshness.born + browsers, until),
        min(freshness.born + shared, until),
        frozenset(vary - {b"accept-encoding"}),
        b"public" in found,
        personal,
    )


def strictest(parts: Sequence[Cacheability]) -> Cacheability:
    return Cacheability(
        frozenset[bytes]().union(*(part.restrictions for part in parts)),
        min(part.browsers_until for part in parts),
        min(part.shared_until for part in parts),
        frozenset[bytes]().union(*(part.vary for part in parts)),
        all(part.public for part in parts),
        any(part.personal for part in parts),
    )


def page_head(shell: Response, page: Cacheability, now: float) -> Response:
    """The page is dated `now`, and its lifetimes are what its parts have left."""
    fields = [
        (name, value)
        for name, value in shell.fields
        if name.lower() not in _OF_THE_SHELL and not name.lower().endswith(_FOR_OTHER_CACHES)
    ]
    fields.append((b"Date", formatdate(now, usegmt=True).encode()))
    fields.append((b"Cache-Control", _cache_control(page, now)))
    if page.vary:
        fields.append((b"Vary", b", ".join(sorted(page.vary)).title()))
    return Response(shell.status, shell.reason, fields)


def _lifetime(found: dict[bytes, bytes | None], headers: dict[bytes, bytes], now: float) -> float:
    if b"max-age" in found:
        return parse_seconds(found[b"max-age"]) or 0
    expires, date = (parse_date(headers.get(name), now) for name in (b"expires", b"date"))
    return 0 if expires is None else expires - (now if date is None else date)


def _cache_control(page: Cacheability, now: float) -> bytes:
    directives = sorted(page.restrictions, reverse=True)
    if b"no-store" in page.restrictions:
        return b", ".join(directives)
    browsers, shared = (
        max(math.floor(until - now), 0) for until in (page.browsers_until, page.shared_until)
    )
    directives.append(b"max-age=%d" % browsers)
    if b"private" not in page.restrictions:
        if page.public:
            directives.insert(0, b"public")
        if shared != browsers:
            directives.append(b"s-maxage=%d" % shared)
    return b", ".join(directives)
