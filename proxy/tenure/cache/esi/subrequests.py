"""Makes the request for a fragment from the visitor's request and an include's `src`. No I/O."""

import re
from urllib.parse import quote_from_bytes

from tenure.rules.conditional_requests import CONDITIONS
from tenure.rules.forwarding import AUTHORITY, logs_in_connection
from tenure.rules.memo import bounded_memo
from tenure.rules.messages import Request

_ABOUT_THE_SHELL = CONDITIONS | frozenset(
    b"accept-encoding connection content-digest content-encoding content-length content-md5 "
    b"content-range content-type expect if-match if-unmodified-since transfer-encoding "
    b"upgrade".split()
)
_ABSOLUTE = re.compile(rb"https?://([^/?]*+)(.*)", re.IGNORECASE | re.DOTALL)
_SCHEME = re.compile(rb"[A-Za-z][A-Za-z0-9+.-]*+:")
_VISIBLE = bytes(range(0x21, 0x7F))


def visitor_of(request: Request) -> Request:
    """A GET for the same URL, with what says who the visitor is."""
    dropped = _ABOUT_THE_SHELL
    if b"authorization" in request.headers and logs_in_connection(request):
        dropped |= {b"authorization"}  # It is a step in a login on another connection.
    headers = request.headers.copy()
    for name in headers.keys() & dropped:
        del headers[name]
    return Request(
        b"GET",
        request.target,
        [field for field in request.fields if field[0].lower() not in dropped],
        headers,
        request.host,
        request.version,
        request.scheme,
        request.client,
        request.peer,
        request.peer_trusted,
    )


def subrequest(parent: Request, src: bytes) -> Request | None:
    """`parent` is from `visitor_of` or from here. Returns None if `src` is no HTTP URL.

    The scheme stays the visitor's, because Magento writes `http` on its HTTPS pages.
    """
    if (found := _resolve(src, b"" if src[:1] == b"/" else parent.target)) is None:
        return None
    return Request(
        b"GET",
        found[1],
        parent.fields,
        parent.headers,
        found[0] or parent.host,
        parent.version,
        parent.scheme,
        parent.client,
        parent.peer,
        parent.peer_trusted,
    )


@bounded_memo(entries=1024, longest=1024)
def _resolve(src: bytes, base: bytes) -> tuple[bytes, bytes] | None:
    """Returns the host, if `src` names one, and the target."""
    host, src = b"", quote_from_bytes(src.partition(b"#")[0], _VISIBLE).encode()
    if absolute := _ABSOLUTE.fullmatch(src):
        host, src = absolute[1].lower(), b"/" + absolute[2].removeprefix(b"/")
        if not AUTHORITY.fullmatch(host):
            return None
    elif not src or _SCHEME.match(src):
        return None
    elif not src.startswith(b"/"):
        src = base.partition(b"?")[0].rpartition(b"/")[0] + b"/" + src
    path, mark, query = src.partition(b"?")
    return host, _without_dots(path) + mark + query


def _without_dots(path: bytes) -> bytes:
    """RFC 3986 section 5.2.4. A purge names the fragment by the path that results."""
    segments, kept = path.split(b"/")[1:], list[bytes]()
    for segment in segments:
        if segment == b"..":
            del kept[-1:]
        elif segment != b".":
            kept.append(segment)
    if segments[-1] in (b".", b".."):
        kept.append(b"")
    return b"/" + b"/".join(kept)
