"""Makes an ETag for each coding that we send, and turns it back into the origin's.

From `"abc"`, the tag for br is `W/"abc-tenure-br"`. From `W/"abc"` it is `W/"abc-tenure-w-br"`.
Ours are weak, because the bytes of a coding depend on the effort and on how the body arrived.
"""

import re

from tenure.rules.conditional_requests import rewritten
from tenure.rules.messages import Request
from tenure.rules.negotiation import coding_quality

_ETAG = re.compile(rb'(W/)?"([^"]*+)"')
_OURS = re.compile(rb"(.*)-tenure-(w-)?(identity|gzip|br|zstd)", re.DOTALL)


def coded_etag(etag: bytes, coding: bytes) -> bytes | None:
    """Returns None if `etag` is missing or malformed."""
    match = _ETAG.fullmatch(etag)
    return match and b'W/"%b-tenure-%b%b"' % (match[2], b"w-" if match[1] else b"", coding)


def with_origin_etags(request: Request) -> Request:
    """Return the request with conditions that the origin can evaluate.

    If-Range stays: it must not match, because the origin's bytes do not continue ours.
    """
    for name in (b"If-Match", b"If-None-Match"):
        value = request.headers.get(name.lower(), b"")
        if b"-tenure-" in value:
            revalidates = name == b"If-None-Match" and request.method in (b"GET", b"HEAD")
            tags = (
                _origin_etag(match, request if revalidates else None) or match[0]
                for match in _ETAG.finditer(value)
            )
            request = rewritten(request, {name.lower()}, [(name, b", ".join(tags))])
    return request


def etag_held_by(request: Request, etag: bytes) -> bytes | None:
    """The tag in the request's If-None-Match that we made from `etag`, if there is one."""
    for match in _ETAG.finditer(request.headers.get(b"if-none-match", b"")):
        theirs = _origin_etag(match, request)
        if theirs is not None and theirs.removeprefix(b"W/") == etag.removeprefix(b"W/"):
            return match[0]
    return None


def _origin_etag(tag: re.Match[bytes], reader: Request | None) -> bytes | None:
    """With `reader`, only a tag for a coding that this request accepts is turned back."""
    if (ours := _OURS.fullmatch(tag[2])) is None:
        return None
    if reader and not coding_quality(reader.headers.get(b"accept-encoding", b""), ours[3]):
        return None
    return b'%b"%b"' % (b"W/" if ours[2] else b"", ours[1])
