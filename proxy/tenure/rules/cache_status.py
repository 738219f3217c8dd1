"""The Cache-Status field (RFC 9211)."""

from enum import StrEnum

FIELD = b"Cache-Status"
CACHE_NAME = b"Tenure"


class Forward(StrEnum):
    """Why a request went to the origin (section 2.2)."""

    BYPASS = "bypass"
    METHOD = "method"
    URI_MISS = "uri-miss"
    VARY_MISS = "vary-miss"
    REQUEST = "request"
    STALE = "stale"


def hit(ttl: int, detail: str | None = None) -> bytes:
    """`ttl` is the freshness left, and negative for a stale response (sections 2.1 and 2.4)."""
    return b"%b; hit; ttl=%d%b" % (CACHE_NAME, ttl, _detail(detail))


def forwarded(
    why: Forward,
    status: int | None = None,
    *,
    stored: bool = False,
    collapsed: bool = False,
    detail: str | None = None,
) -> bytes:
    """`status` is the origin's, if it sent one (sections 2.2 to 2.8)."""
    return b"%b; fwd=%b%b%b%b%b" % (
        CACHE_NAME,
        why.encode(),
        b"" if status is None else b"; fwd-status=%d" % status,
        b"; stored" if stored else b"",
        b"; collapsed" if collapsed else b"",
        _detail(detail),
    )


def generated(detail: str) -> bytes:
    """Return the value for a response that came from neither the store nor the origin."""
    return CACHE_NAME + _detail(detail)


def _detail(detail: str | None) -> bytes:
    return b"" if detail is None else b"; detail=" + detail.encode()
