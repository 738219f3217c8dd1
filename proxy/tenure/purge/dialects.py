"""Parses PURGE requests in the dialects that CMS plug-ins speak to Varnish.

Varnish takes regular expressions. The store has indexes instead, so the expressions that plug-ins
really send are read as prefixes and tags, and any other is refused: a purge that did nothing
would look like one that worked.
"""

import ipaddress
import re
from collections.abc import Iterable
from dataclasses import dataclass

from tenure.config.units import Network
from tenure.rules.messages import Request
from tenure.store.purging.purges import PurgeKind

MOST_TAGS = 1024
RELAY_HEADERS = (
    b"forwarded",
    b"via",
    b"x-forwarded-for",
    b"x-forwarded-host",
    b"x-forwarded-proto",
    b"x-real-ip",
)

_TAG_LISTS = (
    b"surrogate-key",
    b"cache-tag",
    b"cache-tags",
    b"x-cache-tags",
    b"purge-cache-tags",
    b"x-purge-tags",
    b"xkey",
    b"xkey-purge",
    b"xkey-softpurge",
)
_TAG_PATTERNS = (b"x-magento-tags-pattern", b"x-cache-tags-pattern")
_SOFT = (b"soft-purge", b"fastly-soft-purge")
_UNSUPPORTED = (b"x-purge-regex", b"x-url", b"x-ban-url", b"x-location-id", b"x-pool")
_EXACT_METHODS = (b"", b"default", b"exact")

_TRAILING_WILDCARD = re.compile(rb"(\.\*|\(\.\*\)|\*)\$?\Z")
_TAG_ANCHORS = re.compile(rb"\(\^\|(,|\\s)\)|\((,|\\s)\|\$\)|\((,\.\+)\)\?\$")
_ESCAPE = re.compile(rb"\\([^A-Za-z0-9])")
# A bare dot or question mark is not an operator here, because plug-ins seldom escape those in URLs.
_OPERATOR = re.compile(rb"[\\^$*+|()\[\]{}]")


class PurgeRefusedError(Exception):
    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


@dataclass(frozen=True, slots=True)
class PurgeCommand:
    kind: PurgeKind
    values: tuple[bytes, ...] = ()
    """It holds one target or several tags. It is empty if whole publishers are purged."""
    soft: bool = False


def check_sender(request: Request, allowed: Iterable[Network]) -> None:
    if b"origin" in request.headers:
        raise PurgeRefusedError(403, "a web page may not purge")
    relayed = any(name in request.headers for name in RELAY_HEADERS)
    if relayed and not _trusted_proxy_names_client(request):
        raise PurgeRefusedError(
            403,
            "this came through a proxy that is not in clients.trusted_proxies, "
            "or that did not name its client in X-Forwarded-For",
        )
    if not _is_among(request.client, allowed):
        raise PurgeRefusedError(403, f"{request.client} is not in purge.allow")


def read_command(request: Request) -> PurgeCommand:
    headers = request.headers
    for name in _UNSUPPORTED:
        if name in headers:
            raise PurgeRefusedError(400, f"{name.decode()} is not supported; purge a path or a tag")
    soft = any(headers.get(name, b"0").lower() not in (b"0", b"false") for name in _SOFT)
    tag_headers = [name for name in (*_TAG_LISTS, *_TAG_PATTERNS) if name in headers]
    if tag_headers:
        soft = soft or tag_headers == [b"xkey-softpurge"]
        return _tag_command({name: headers[name] for name in tag_headers}, soft)
    return _path_command(request.target, headers.get(b"x-purge-method", b"").lower(), soft)


def _trusted_proxy_names_client(request: Request) -> bool:
    named = request.client != request.peer or b"x-forwarded-for" in request.headers
    return request.peer_trusted and named


def _is_among(client: str, networks: Iterable[Network]) -> bool:
    try:
        address = ipaddress.ip_address(client)
    except ValueError:
        return False
    address = getattr(address, "ipv4_mapped", None) or address
    return any(address in network for network in networks)


def _path_command(target: bytes, method: bytes, soft: bool) -> PurgeCommand:
    if method not in (*_EXACT_METHODS, b"regex"):
        raise PurgeRefusedError(
            400, "X-Purge-Method must be default, exact or regex, unless a header names tags"
        )
    if not target.startswith(b"/"):
        raise PurgeRefusedError(400, "name a path; /.* is everything on this host")
    if method == b"regex":
        # Varnish does not anchor the expression, so /path takes all that /path.* does.
        start = _TRAILING_WILDCARD.sub(b"", target)
        if start == target and target.endswith(b"$"):
            return PurgeCommand(PurgeKind.URL, (_literal(target[:-1]),), soft)
        return PurgeCommand(PurgeKind.PREFIX, (_literal(start.removesuffix(b"?")),), soft)
    if method != b"exact" and _TRAILING_WILDCARD.search(target):
        return PurgeCommand(PurgeKind.PREFIX, (_TRAILING_WILDCARD.sub(b"", target),), soft)
    return PurgeCommand(PurgeKind.URL, (target,), soft)


def _tag_command(headers: dict[bytes, bytes], soft: bool) -> PurgeCommand:
    if any(_TRAILING_WILDCARD.fullmatch(value) for value in headers.values()):
        return PurgeCommand(PurgeKind.PUBLISHER, soft=soft)
    tags: dict[bytes, None] = {}
    for name, value in headers.items():
        is_pattern = name in _TAG_PATTERNS or value.startswith(b"(")
        tags |= dict.fromkeys(_tags_in_pattern(value) if is_pattern else _tags_in_list(value))
    if not 1 <= len(tags) <= MOST_TAGS:
        raise PurgeRefusedError(400, f"name 1 to {MOST_TAGS} tags")
    return PurgeCommand(PurgeKind.TAG, tuple(tags), soft)


def _tags_in_list(value: bytes) -> list[bytes]:
    """Drupal joins tags with `|`. One tag may hold a `|` too, so the whole is kept as well."""
    words = value.replace(b",", b" ").split()
    if any(b"*" in word for word in words):
        raise PurgeRefusedError(400, "a tag cannot hold a wildcard; list whole tags")
    return [tag for word in words for tag in (*word.split(b"|"), word) if tag]


def _tags_in_pattern(pattern: bytes) -> list[bytes]:
    """Magento sends `((^|,)cat_p_1(,|$))|((^|,)cat_c_2(,|$))`."""
    choices = (choice.strip(b"()") for choice in _TAG_ANCHORS.sub(b"", pattern).split(b"|"))
    return [_literal(choice) for choice in choices if choice]


def _literal(expression: bytes) -> bytes:
    if _OPERATOR.search(_ESCAPE.sub(b"", expression)):
        raise PurgeRefusedError(
            400, "the only regular expressions supported are /prefix.*, whole tags, and .*"
        )
    return _ESCAPE.sub(rb"\1", expression)
