"""Reads purges in the dialects that applications speak to Varnish and nginx.

What cannot be read is refused, because a purge that did nothing would look like one that worked.
docs/purging.md lists the dialects and their senders.
"""

import re
from dataclasses import replace

from tenure.purge import expressions
from tenure.purge.commands import PurgeCommand, PurgeRefusedError
from tenure.rules.messages import Request
from tenure.rules.tags import MOST_TAGS, split_tags
from tenure.store.purging.patterns import Pattern, without_default_port
from tenure.store.purging.purges import PurgeKind

_TAG_METHODS = (b"PURGEKEYS", b"PURGETAGS")
_METHODS = (b"PURGE", b"SOFTPURGE", b"BAN", b"URIBAN", b"FULLBAN", *_TAG_METHODS)

_TAG_LISTS = (
    b"surrogate-key",
    b"cache-tag",
    b"cache-tags",
    b"x-cache-tags",
    b"purge-cache-tags",
    b"x-drupal-cache-tags",
    b"x-magento-tags",
    b"x-purge-tags",
    b"xkey",
    b"xkey-purge",
    b"xkey-softpurge",
)
_API_PLATFORM = b"apiplatform-ban-regex"
_TAG_PATTERNS = (b"x-magento-tags-pattern", b"x-cache-tags-pattern", _API_PLATFORM)
_TARGET_PATTERNS = (b"x-url", b"x-ban-url", b"x-purge-regex")
_HOST_PATTERNS = (b"x-host", b"x-ban-host", b"x-purge-host")
_TYPE_PATTERNS = (b"x-content-type", b"x-purge-content-type")
_KNOWN = frozenset((*_TAG_LISTS, *_TAG_PATTERNS, *_TARGET_PATTERNS))
# A field with such a name says what to purge, so the path alone is not what the sender means.
# Tracing libraries add fields such as X-Datadog-Tags, so the ending alone is not enough.
_SELECTOR = re.compile(
    rb"(x-|.*\b(cache|purge|ban)-(.*-)?)?(tags?|regexp?|pattern)|key|x-location-id|x-pool"
)
_LONGEST_SELECTOR = 64
_SOFT = (b"soft-purge", b"fastly-soft-purge")
_EXACT_METHODS = (b"", b"default", b"exact")

_TRAILING_WILDCARD = re.compile(rb"(\.\*|\(\.\*\)|\*)\$?\Z")
_OLD_FOS_ENDING = b"(,.+)?$"
_TAG_OPERATOR = re.compile(rb"[\\^$*+?()\[\]]")
_ESCAPE = re.compile(rb"\\([^A-Za-z0-9])")
# A bare dot or question mark is not an operator here, because plug-ins seldom escape those in URLs.
_PATH_OPERATOR = re.compile(rb"[\\^$*+|()\[\]{}]")


def read_command(
    request: Request, *, wildcards: bool = True, names_site: bool = True
) -> PurgeCommand:
    """`wildcards` is the publisher's setting. Unless `names_site`, Host is the proxy's address."""
    method, headers = request.method, request.headers
    if method not in _METHODS:
        raise PurgeRefusedError(400, f"the methods that purge are {b', '.join(_METHODS).decode()}")
    for name in headers.keys() - _KNOWN:
        if len(name) <= _LONGEST_SELECTOR and _SELECTOR.fullmatch(name):
            raise PurgeRefusedError(400, f"{name.decode()} is not supported; purge a path or a tag")
    command = _read_fields(request) or _read_path(request, wildcards, names_site)
    soft = (
        method == b"SOFTPURGE"
        or any(_is_set(headers, name) for name in _SOFT)
        or headers.keys() & _KNOWN == {b"xkey-softpurge"}
    )
    return replace(command, soft=soft)


def _is_set(headers: dict[bytes, bytes], name: bytes) -> bool:
    return headers.get(name, b"0").lower() not in (b"0", b"false")


def _read_fields(request: Request) -> PurgeCommand | None:
    """Return None if the fields leave it to the path."""
    method, headers = request.method, request.headers
    if method == b"FULLBAN" or _is_set(headers, b"clear-cache"):
        return PurgeCommand(PurgeKind.PUBLISHER)
    tag_fields = {name: headers[name] for name in (*_TAG_LISTS, *_TAG_PATTERNS) if name in headers}
    if method in _TAG_METHODS and not tag_fields:
        raise PurgeRefusedError(400, "name the tags in xkey-purge or X-Cache-Tags")
    # Beside the path of a PURGE, a field such as X-Host is not a condition.
    names = _TARGET_PATTERNS + (_HOST_PATTERNS + _TYPE_PATTERNS if method == b"BAN" else ())
    if headers.keys().isdisjoint(names):
        return _tag_command(method, tag_fields, Pattern()) if tag_fields else None
    pattern = Pattern(
        _condition(headers, _TARGET_PATTERNS),
        _condition(headers, _HOST_PATTERNS),
        _condition(headers, _TYPE_PATTERNS),
    )
    if tag_fields:
        return _tag_command(method, tag_fields, pattern)
    return PurgeCommand(PurgeKind.PATTERN, pattern=pattern)


def _condition(headers: dict[bytes, bytes], names: tuple[bytes, ...]) -> bytes:
    values = {headers[name] for name in names if name in headers}
    if len(values) > 1 or b"" in values:
        raise PurgeRefusedError(400, f"send one regular expression in {names[0].decode()}")
    value = values.pop() if values else b""
    return b"" if expressions.matches_everything(value) else value


def _tag_command(method: bytes, fields: dict[bytes, bytes], pattern: Pattern) -> PurgeCommand:
    tags: list[bytes] = []
    others: list[bytes] = []
    for name, value in fields.items():
        if _TRAILING_WILDCARD.fullmatch(value):
            return PurgeCommand(PurgeKind.PATTERN, pattern=pattern)
        if not _is_expression(method, name, value):
            tags += _tags_in_list(value)
            continue
        # These senders mean whole tags, but anchor only the ends of them.
        open_start = name == _API_PLATFORM or value.endswith(_OLD_FOS_ENDING)
        if listed := expressions.whole_tags(value, open_start=open_start):
            tags += listed
        else:
            others.append(value)
    tags = list(dict.fromkeys(tags))
    if len(tags) > MOST_TAGS or not (tags or others):
        raise PurgeRefusedError(400, f"name 1 to {MOST_TAGS:,} tags")
    if not others and pattern == Pattern():
        return PurgeCommand(PurgeKind.TAG, tuple(tags))
    if tags:
        others.append(b"^(%b)$" % b"|".join(map(expressions.escape, tags)))
    return PurgeCommand(PurgeKind.PATTERN, pattern=replace(pattern, tags=b"|".join(others)))


def _is_expression(method: bytes, name: bytes, value: bytes) -> bool:
    if name in _TAG_PATTERNS or value.startswith((b"(", b"^")):
        return bool(value)
    # Drupal separates its tags with spaces, and one of them may hold a bracket.
    return method == b"BAN" and b" " not in value and _TAG_OPERATOR.search(value) is not None


def _tags_in_list(value: bytes) -> list[bytes]:
    """Drupal joins tags with `|`. One tag may hold a `|` too, so the whole is kept as well."""
    words = split_tags(value)
    if any(b"*" in word for word in words):
        raise PurgeRefusedError(400, "a list of tags cannot hold a wildcard; list whole tags")
    return [tag for word in words for tag in (*word.split(b"|"), word) if tag]


def _read_path(request: Request, wildcards: bool, names_site: bool) -> PurgeCommand:
    target, is_ban = request.target, request.method == b"BAN"
    how = request.headers.get(b"x-purge-method", b"").lower()
    if how not in (*_EXACT_METHODS, b"regex"):
        raise PurgeRefusedError(
            400, "X-Purge-Method must be default, exact or regex, unless a header names tags"
        )
    if not target.startswith(b"/"):
        raise PurgeRefusedError(400, "name a path; /.* is everything on this host")
    wildcards = wildcards and how != b"exact" and request.method != b"URIBAN"
    if (is_ban and target == b"/site") or (wildcards and target == b"/purgeall"):
        return PurgeCommand(PurgeKind.PUBLISHER)
    if is_ban and not how and target in (b"/", b"/tags"):
        raise PurgeRefusedError(
            400, "this BAN names nothing; send X-Url, X-Cache-Tags or Cache-Tags, or a path"
        )
    if how == b"regex":
        kind, text = _read_expression(target)
    else:
        kind, text = _read_wildcards(target) if wildcards else (PurgeKind.URL, target)
    if kind is PurgeKind.PATTERN:
        host = b"^%b$" % expressions.escape(without_default_port(request.host))
        return PurgeCommand(kind, pattern=Pattern(text, host if names_site else b""))
    if names_site or not request.method.endswith(b"BAN"):
        return PurgeCommand(kind, (text,))
    on_any_host = b"^" + expressions.escape(text) + (b"$" if kind is PurgeKind.URL else b"")
    return PurgeCommand(PurgeKind.PATTERN, pattern=Pattern(on_any_host))


def _read_expression(target: bytes) -> tuple[PurgeKind, bytes]:
    # Varnish does not anchor the expression, so /path takes all that /path.* does.
    start = _TRAILING_WILDCARD.sub(b"", target)
    if start == target and target.endswith(b"$"):
        kind, text = PurgeKind.URL, target[:-1]
    else:
        kind, text = PurgeKind.PREFIX, start.removesuffix(b"?")
    if _PATH_OPERATOR.search(_ESCAPE.sub(b"", text)):
        return PurgeKind.PATTERN, target
    return kind, _ESCAPE.sub(rb"\1", text)


def _read_wildcards(target: bytes) -> tuple[PurgeKind, bytes]:
    start = _TRAILING_WILDCARD.sub(b"", target)
    path = start.partition(b"?")[0]
    if b".*" in path:
        return PurgeKind.PATTERN, b"^" + target
    if b"*" in path:
        fixed = b".*".join(map(expressions.escape, start.split(b"*")))
        return PurgeKind.PATTERN, b"^" + fixed + (rb"(\?|$)" if start == target else b"")
    return PurgeKind.URL if start == target else PurgeKind.PREFIX, start
