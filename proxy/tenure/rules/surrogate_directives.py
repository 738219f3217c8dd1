"""Surrogate-Control (the W3C's Edge Architecture note) and nginx's X-Accel-Expires.

Both tell the proxy one thing while Cache-Control tells browsers another. So either replaces
Cache-Control, except for `private`: a server often adds these fields to every response, while
only the page itself knows that it is personal.
"""

import re

from tenure.rules.directives import (
    ResponseDirectives,
    parse_directives,
    parse_seconds,
    response_directives,
)
from tenure.rules.forwarding import PSEUDONYM
from tenure.rules.memo import bounded_memo
from tenure.rules.policy import Policy

_MEMBER = re.compile(rb'(?:[^,"]++|"[^"]*+"?)++')
_TARGET = re.compile(rb";\s*+([A-Za-z][\w.-]*+)\s*+\Z")
_Found = dict[bytes, bytes | None]


def directives_under(policy: Policy, headers: dict[bytes, bytes]) -> ResponseDirectives:
    """Return a response's directives, from the first field that the policy reads and that rules."""
    usual = response_directives(headers)
    if policy.surrogate_control and b"surrogate-control" in headers:
        found = _meant_for_us(headers[b"surrogate-control"])
        if b"max-age" in found or b"no-store" in found or b"private" in found:
            return _from_surrogate_control(found, usual)
    if policy.accel_expires and b"x-accel-expires" in headers:
        return _from_accel_expires(headers[b"x-accel-expires"], usual)
    return usual


@bounded_memo(entries=256, longest=256)
def _meant_for_us(value: bytes) -> _Found:
    """A directive that names us after a semicolon comes before those that name nobody."""
    general: _Found = {}
    ours: _Found = {}
    for member in _MEMBER.findall(value):
        target = _TARGET.search(member)
        # In the common mistake `max-age=60; no-store`, the last word names no device.
        if target is None or target[1].lower() in (b"no-store", b"private"):
            general = dict(parse_directives(member)) | general
        elif target[1].lower() == PSEUDONYM:
            ours = dict(parse_directives(member[: target.start()])) | ours
    if b"max-age" in ours:
        general.pop(b"no-store", None)
    return general | ours


def _from_surrogate_control(found: _Found, usual: ResponseDirectives) -> ResponseDirectives:
    lifetime, _, extension = (found.get(b"max-age") or b"").partition(b"+")
    return ResponseDirectives(
        max_age=parse_seconds(lifetime) or 0,
        stale_while_revalidate=parse_seconds(found.get(b"stale-while-revalidate", extension)),
        stale_if_error=parse_seconds(found.get(b"stale-if-error")),
        no_store=b"no-store" in found,
        private=usual.private or b"private" in found,
        public=usual.public,
        withheld=usual.withheld,
        targeted=True,
    )


def _from_accel_expires(value: bytes, usual: ResponseDirectives) -> ResponseDirectives:
    is_moment = value.startswith(b"@")
    # Of repeated lines the first counts, as in nginx.
    digits = value.removeprefix(b"@").partition(b",")[0].strip()
    if not digits.isdigit():
        return usual
    return ResponseDirectives(
        max_age=None if is_moment else parse_seconds(digits),
        expires_at=int(digits.lstrip(b"0")[:11] or b"0") if is_moment else None,
        stale_while_revalidate=usual.stale_while_revalidate,
        stale_if_error=usual.stale_if_error,
        no_store=not is_moment and not parse_seconds(digits),
        private=usual.private,
        public=usual.public,
        withheld=usual.withheld,
        targeted=True,
    )
