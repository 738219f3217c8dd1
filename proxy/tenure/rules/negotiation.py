"""Reads the Accept-Encoding and Accept-Language fields (RFC 9110 section 12.5)."""

import re

from tenure.rules.memo import bounded_memo
from tenure.rules.messages import Response

IDENTITY, GZIP, BROTLI, ZSTD = b"identity", b"gzip", b"br", b"zstd"
DECODABLE = frozenset({IDENTITY, GZIP, BROTLI, ZSTD, b"deflate"})
LONGEST_LIST = 1024
"""A longer list is ignored, because it would be parsed again for each of a URL's variants."""

_WEIGHT = re.compile(rb"q=(0(?:\.\d{0,3})?|1(?:\.0{0,3})?)")
_ALIASES = {b"x-gzip": b"gzip", b"x-compress": b"compress"}  # RFC 9110 section 8.4.1
_LAST_RESORT = 0.0001


def parse_weights(value: bytes) -> dict[bytes, float]:
    """Return the weight of each lower-case member of a list. A malformed weight counts as 0."""
    weights: dict[bytes, float] = {}
    if len(value) > LONGEST_LIST:
        return weights
    for member in value.lower().translate(None, b" \t").split(b","):
        name, has_weight, weight = member.partition(b";")
        if name:
            match = _WEIGHT.fullmatch(weight)
            quality = float(match[1]) if match else 0.0 if has_weight else 1.0
            name = _ALIASES.get(name, name)
            weights[name] = min(quality, weights.get(name, 1.0))
    return weights


def content_coding(value: bytes) -> bytes:
    """Return the normal form of a Content-Encoding value."""
    codings = (_ALIASES.get(name, name) for name in value.lower().replace(b",", b" ").split())
    return b",".join(name for name in codings if name != IDENTITY) or IDENTITY


def coding_of(response: Response) -> bytes:
    value = response.headers.get(b"content-encoding")
    return IDENTITY if value is None else content_coding(value)


@bounded_memo(entries=512, longest=128)
def coding_quality(accept_encoding: bytes, coding: bytes) -> float:
    """Return the weight that the client gives a coding, or 0 if it refuses it (section 12.5.3).

    A client that sends no Accept-Encoding seldom decodes anything, so it accepts only identity.
    """
    weights = parse_weights(accept_encoding)
    otherwise = weights.get(b"*", _LAST_RESORT if coding == IDENTITY else 0.0)
    return min(weights.get(name, otherwise) for name in coding.split(b","))


def normalise_weights(value: bytes) -> bytes:
    """Return a form that is equal for all lists that state the same preferences."""
    if len(value) > LONGEST_LIST:
        return b"\n" + value
    return b",".join(b"%b;%g" % member for member in sorted(parse_weights(value).items()))


def first_choice(value: bytes) -> bytes | None:
    """The member that the client prefers to every other, if there is one."""
    weights = parse_weights(value)
    best = max(weights.values(), default=0.0)
    favourites = [name for name, weight in weights.items() if weight == best]
    return favourites[0] if best and len(favourites) == 1 else None
