"""Reads the URLs that operators write, and lists the spellings under which one may be stored."""

import re
from collections.abc import Callable
from urllib.parse import quote_from_bytes

from tenure.purge.commands import PurgeRefusedError
from tenure.store.purging.patterns import without_default_port

_URL = re.compile(
    rb"(?:https?://)?(?P<host>(?:[\w.-]+|\[[0-9a-f:.]+\])(?::\d+)?)(?P<target>[/?][^#]*)?(?:#.*)?",
    re.IGNORECASE,
)
_PRINTABLE = bytes(range(0x21, 0x7F))


def split_url(url: str) -> tuple[bytes, bytes]:
    match = _URL.fullmatch(url.encode())
    if match is None:
        raise PurgeRefusedError(
            400, "write the URL as clients ask for it, with its host: https://news.example/path"
        )
    target = match["target"] or b"/"
    return match["host"].lower(), target if target.startswith(b"/") else b"/" + target


def host_spellings(host: bytes) -> list[bytes]:
    """Some clients and load balancers name the default port, which gives another cache key."""
    bare = without_default_port(host)
    return [host] if re.search(rb":\d+\Z", bare) else [bare, bare + b":80", bare + b":443"]


def as_a_browser_sends(target: bytes) -> bytes:
    """Return the target with its spaces and its non-ASCII bytes percent-encoded."""
    return quote_from_bytes(target, _PRINTABLE).encode()


def target_spellings(target: bytes) -> list[bytes]:
    encoded = as_a_browser_sends(target)
    # WordPress writes its escapes in lower case.
    cases = (_escapes_in(bytes.upper, encoded), _escapes_in(bytes.lower, encoded))
    return list(dict.fromkeys([target, encoded, *cases]))


def _escapes_in(case: Callable[[bytes], bytes], target: bytes) -> bytes:
    return re.sub(rb"%\w\w", lambda escape: case(escape[0]), target)
