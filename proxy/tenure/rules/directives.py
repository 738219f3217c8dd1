"""Cache-Control (RFC 9111 section 5.2) and CDN-Cache-Control (RFC 9213)."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import http_sf

from tenure.rules.memo import bounded_memo

MOST_SECONDS = 2**31
"""A larger number of seconds is read as this one (RFC 9111 section 1.2.2)."""

Directive = tuple[bytes, bytes | None]

_QUOTED = rb'"(?:[^"\\]|\\.)*+"'
# Semicolons separate too, so that the common mistake `max-age=0; private` stays private. The last
# branch takes all that follows an unclosed quote, which keeps the scan linear.
_DIRECTIVE = re.compile(
    rb'([^\s,;="]+)(?:=(%b|[^\s,;"]*))?|%b|(".*)' % (_QUOTED, _QUOTED), re.DOTALL
)
_ESCAPE = re.compile(rb"\\(.)", re.DOTALL)
_DURATIONS = frozenset({"max-age", "s-maxage", "stale-while-revalidate", "stale-if-error"})


@dataclass(frozen=True, slots=True)
class ResponseDirectives:
    max_age: int | None = None
    s_maxage: int | None = None
    stale_while_revalidate: int | None = None
    stale_if_error: int | None = None
    no_store: bool = False
    no_cache: bool = False
    private: bool = False
    public: bool = False
    must_revalidate: bool = False
    proxy_revalidate: bool = False
    must_understand: bool = False
    immutable: bool = False
    withheld: frozenset[bytes] = frozenset()
    """The fields that a qualified no-cache or private names."""
    targeted: bool = False
    """These came from a field for proxies, so Expires does not count (RFC 9213 section 2.2)."""
    expires_at: int | None = None
    """X-Accel-Expires gave this moment, in seconds since the epoch."""

    @property
    def shared_despite_authorization(self) -> bool:
        """Whether it may be stored for a request with Authorization (RFC 9111 section 3.5)."""
        return self.public or self.must_revalidate or self.s_maxage is not None


@dataclass(frozen=True, slots=True)
class RequestDirectives:
    max_age: int | None = None
    min_fresh: int | None = None
    max_stale: int | None = None
    stale_if_error: int | None = None
    no_cache: bool = False
    no_store: bool = False
    only_if_cached: bool = False


NO_DIRECTIVES = RequestDirectives()


def parse_seconds(value: bytes | None) -> int | None:
    """A delta-seconds value (RFC 9111 section 1.2.2), or None if it is not one."""
    if value is None or not value.isdigit():
        return None
    return min(int(value.lstrip(b"0")[:11] or b"0"), MOST_SECONDS)


def parse_directives(value: bytes) -> Iterator[Directive]:
    """Yield the lower-case name and the unquoted argument of each directive, in order."""
    for match in _DIRECTIVE.finditer(value):
        name, argument, unclosed = match.groups()
        if unclosed:
            yield b"no-store", None  # The quote may hide a directive that forbids storing.
        elif name:
            if argument and argument.startswith(b'"'):
                argument = _ESCAPE.sub(rb"\1", argument[1:-1])
            yield name.lower(), argument


def response_directives(headers: dict[bytes, bytes]) -> ResponseDirectives:
    """Return the directives of CDN-Cache-Control if it is valid, or else of Cache-Control."""
    general, targeted = headers.get(b"cache-control", b""), headers.get(b"cdn-cache-control", b"")
    return _response_directives(general, targeted)


def request_directives(headers: dict[bytes, bytes], obey_no_cache: bool) -> RequestDirectives:
    value = headers.get(b"cache-control")
    if value is None:
        # Pragma counts only if there is no Cache-Control (RFC 9111 section 5.4).
        if b"pragma" not in headers or b"no-cache" not in headers[b"pragma"].lower():
            return NO_DIRECTIVES
        value = b"no-cache"
    found = _first_of_each(parse_directives(value))
    binding = found if obey_no_cache else {}
    unlimited_staleness = found.get(b"max-stale", b"") is None
    return RequestDirectives(
        max_age=parse_seconds(binding.get(b"max-age")),
        min_fresh=parse_seconds(binding.get(b"min-fresh")),
        max_stale=MOST_SECONDS if unlimited_staleness else parse_seconds(found.get(b"max-stale")),
        stale_if_error=parse_seconds(found.get(b"stale-if-error")),
        no_cache=b"no-cache" in binding,
        no_store=b"no-store" in binding,
        only_if_cached=b"only-if-cached" in found,
    )


@bounded_memo(entries=1024, longest=256)
def _response_directives(general: bytes, targeted: bytes) -> ResponseDirectives:
    from_targeted = _parse_targeted(targeted) if targeted else []
    directives = from_targeted or list(parse_directives(general))
    found = _first_of_each(directives)

    def seconds(name: bytes) -> int | None:
        # An invalid lifetime makes the response stale (RFC 9111 section 4.2.1).
        return (parse_seconds(found[name]) or 0) if name in found else None

    def unqualified(wanted: bytes) -> bool:
        return any(name == wanted and not _field_names(value) for name, value in directives)

    qualifiers = [value for name, value in directives if name in (b"no-cache", b"private")]
    return ResponseDirectives(
        max_age=seconds(b"max-age"),
        s_maxage=seconds(b"s-maxage"),
        stale_while_revalidate=seconds(b"stale-while-revalidate"),
        stale_if_error=seconds(b"stale-if-error"),
        no_store=b"no-store" in found,
        no_cache=unqualified(b"no-cache"),
        private=unqualified(b"private"),
        public=b"public" in found,
        must_revalidate=b"must-revalidate" in found,
        proxy_revalidate=b"proxy-revalidate" in found,
        must_understand=b"must-understand" in found,
        immutable=b"immutable" in found,
        withheld=frozenset(name for value in qualifiers for name in _field_names(value)),
        targeted=bool(from_targeted),
    )


def _parse_targeted(value: bytes) -> list[Directive]:
    """The result is empty if the field is to be ignored (RFC 9213 section 2.1)."""
    try:
        members = http_sf.parse(value, tltype="dictionary")
    except ValueError:
        return []
    assert isinstance(members, dict)
    directives: list[Directive] = []
    for name, member in members.items():
        item = member[0] if isinstance(member, tuple) else member
        if name in _DURATIONS:
            if type(item) is not int or item < 0:
                return []
            directives.append((name.encode(), b"%d" % item))
        elif item is not False:
            directives.append((name.encode(), item.encode() if type(item) is str else None))
    return directives


def _first_of_each(directives: Iterable[Directive]) -> dict[bytes, bytes | None]:
    """RFC 9111 section 4.2.1: of a repeated directive, the first counts."""
    return dict(reversed(list(directives)))


def _field_names(argument: bytes | None) -> list[bytes]:
    # A word such as `true` in `private=true` is a mistake, and names no field.
    names = (argument or b"").lower().replace(b",", b" ").split()
    return [name for name in names if name not in (b"true", b"yes", b"1")]
