"""Decides which fields the proxy forwards, and which it adds (RFC 9110 section 7.6).

A stored response is served to everybody who shares its key. So whatever tells the origin which URL
was asked for is written here, from the scheme and host that are in the key, and is never taken
from a request: not even from a trusted proxy's, which may pass on what its own client wrote.
"""

import re
from collections.abc import Callable, Container
from itertools import product
from string import ascii_lowercase, ascii_uppercase

from tenure.rules.messages import Fields, Request

AUTHORITY = re.compile(rb"(?:[a-z0-9._~-]{1,255}|\[[0-9a-f:.]{2,45}\])(?::([0-9]{0,5}))?")
"""This is stricter than RFC 3986, so that no host can be mistaken for a path or a list."""

PSEUDONYM = b"tenure"
IDEMPOTENT = frozenset(b"GET HEAD OPTIONS TRACE PUT DELETE".split())

_HOP_BY_HOP = frozenset(
    b"connection keep-alive proxy-connection te trailer transfer-encoding upgrade content-length "
    b"proxy-authenticate proxy-authentication-info proxy-authorization".split()
)
FRAMING = _HOP_BY_HOP - {b"proxy-authorization"} | {b"expect"}
"""These request fields decide where a message ends, or what becomes of its connection."""
# An origin must not name these in Connection. If one does, its private page must stay private.
_NEVER_HOP_BY_HOP = frozenset(b"cache-control cdn-cache-control set-cookie vary".split())
_ABOUT_THE_URL = frozenset(
    b"host forwarded x-forwarded x-forwarded-host x-forwarded-port x-forwarded-proto "
    b"x-forwarded-protocol x-forwarded-scheme x-forwarded-ssl x-forwarded-server "
    b"x-forwarded-prefix x-forwarded-path x-forwarded-uri x-forwarded-method x-host x-scheme "
    b"x-url-scheme x-original-host x-original-url x-original-uri x-rewrite-url x-script-name "
    b"x-http-host-override front-end-https".split()
)
_ABOUT_THE_CLIENT = frozenset(
    b"client-ip x-client-ip true-client-ip x-cluster-client-ip cf-connecting-ip fastly-client-ip "
    b"forwarded-for x-original-forwarded-for cf-visitor cloudfront-forwarded-proto".split()
)
_METHOD_OVERRIDES = frozenset(b"x-http-method-override x-http-method x-method-override".split())
# CGI turns `Proxy` into the variable HTTP_PROXY, which HTTP libraries obey.
_NEVER_PASSED = (
    _HOP_BY_HOP | _ABOUT_THE_URL | frozenset(b"x-forwarded-for x-real-ip expect proxy".split())
)
# CGI, WSGI and similar interfaces give X_Forwarded_Host and X-Forwarded-Host the same name.
_FOLDED = bytes.maketrans(ascii_uppercase.encode() + b"_.", ascii_lowercase.encode() + b"--")
_FORWARDED_PAIR = re.compile(rb'(?:^|;)\s*(for|proto)="?([^";]*)', re.IGNORECASE)
_BOUND_SCHEME = re.compile(rb"(?:^|,)\s*(?:ntlm|negotiate|kerberos|nego2|pku2u)", re.IGNORECASE)
_MOST_HOPS = 32
_SCHEMES = {b"http": b"http", b"ws": b"http", b"https": b"https", b"wss": b"https"}
_MOST_REMEMBERED, _LONGEST_REMEMBERED = 512, 64


class _ForwardedNames(dict[bytes, bool]):
    """Remembers whether a field is forwarded, by its name as the client spelled it.

    It is not a `bounded_memo`, because a lookup in a dict is faster, and every field needs one.
    """

    def __init__(self, trusted: bool, cacheable: bool) -> None:
        self._trusted = trusted
        self._dropped = _NEVER_PASSED.union(
            () if trusted else _ABOUT_THE_CLIENT, _METHOD_OVERRIDES if cacheable else ()
        )

    def __missing__(self, spelling: bytes) -> bool:
        name = folded(spelling)
        trusted = self._trusted or not name.startswith(b"x-forwarded-")
        passes = trusted and name not in self._dropped
        if len(self) >= _MOST_REMEMBERED:
            self.clear()
        if len(spelling) <= _LONGEST_REMEMBERED:
            self[spelling] = passes
        return passes


_FORWARDED_NAMES = {kind: _ForwardedNames(*kind) for kind in product((False, True), repeat=2)}


def members(value: bytes) -> list[bytes]:
    """The members of a comma-separated list of tokens, in lower case."""
    return [member for part in value.lower().split(b",") if (member := part.strip(b" \t"))]


def folded(name: bytes) -> bytes:
    """The name in a form that is equal for all the spellings that an origin may read as one."""
    return name.translate(_FOLDED)


def without(fields: Fields, names: Container[bytes]) -> Fields:
    return [field for field in fields if field[0].lower() not in names]


def is_event_stream(headers: dict[bytes, bytes]) -> bool:
    return headers.get(b"content-type", b"")[:17].lower() == b"text/event-stream"


def logs_in_connection(request: Request) -> bool:
    """Whether its credentials are for its whole connection, as those of NTLM and Negotiate are."""
    return _BOUND_SCHEME.search(request.headers.get(b"authorization", b"")) is not None


def may_bind_connection(headers: dict[bytes, bytes]) -> bool:
    """Whether a response shows that its origin may tie a login to the connection."""
    if b"www-authenticate" in headers and _BOUND_SCHEME.search(headers[b"www-authenticate"]):
        return True
    return b"persistent-auth" in headers and headers[b"persistent-auth"].lower() != b"false"


def hops_left(request: Request) -> int | None:
    """Return Max-Forwards, for the two methods that it applies to (section 7.6.2)."""
    value = request.headers.get(b"max-forwards", b"")
    if request.method in (b"OPTIONS", b"TRACE") and value.isdigit() and len(value) < 10:
        return int(value)
    return None


def is_passed_on(request: Request, name: bytes) -> bool:
    """Whether the origin gets the client's own value of this field."""
    return bool(_passed_on(request, [(name, b"")]))


def _passed_on(request: Request, fields: Fields) -> Fields:
    passes = _FORWARDED_NAMES[request.peer_trusted, request.method in (b"GET", b"HEAD")]
    return [field for field in fields if passes[field[0]]]


def origin_fields(request: Request, host: bytes, mark: bytes, via: bool = True) -> Fields:
    """Return the fields to send to the origin, without framing.

    `mark` reveals a loop. It goes in Via, or without `via` in CDN-Loop (RFC 8586).
    """
    headers = request.headers
    fields = [(b"Host", host), *_passed_on(request, request.fields)]
    if b"max-forwards" in headers and (hops := hops_left(request)):
        fields = [*without(fields, (b"max-forwards",)), (b"Max-Forwards", b"%d" % (hops - 1))]
    if b"upgrade" in headers:
        fields += ((b"Connection", b"Upgrade"), (b"Upgrade", b"websocket"))
    if via:
        fields = _with_via(fields, headers.get(b"via"), request.version, b" (%b)" % mark)
    else:
        fields.append((b"CDN-Loop", b"%b; id=%b" % (PSEUDONYM, mark)))
    return fields + _forwarded_fields(request)


def _forwarded_fields(request: Request) -> Fields:
    client, chain = request.client.encode(), request.peer.encode()
    if request.peer_trusted and b"x-forwarded-for" in request.headers:
        chain = b"%b, %b" % (request.headers[b"x-forwarded-for"], chain)
    elif client != chain:
        chain = b"%b, %b" % (client, chain)
    fields = [
        (b"X-Forwarded-For", chain),
        (b"X-Real-IP", client),
        (b"X-Forwarded-Proto", request.scheme),
    ]
    if request.host:
        port = request.host.rpartition(b":")[2] if b":" in request.host else b""
        if not port.isdigit():
            port = b"443" if request.scheme == b"https" else b"80"
        fields += ((b"X-Forwarded-Host", request.host), (b"X-Forwarded-Port", port))
    return fields


def client_fields(fields: Fields, headers: dict[bytes, bytes], version: bytes) -> Fields:
    """Return the fields of a response to send to the client, without framing."""
    dropped = _HOP_BY_HOP
    if (connection := headers.get(b"connection", b"keep-alive")) != b"keep-alive":
        dropped = dropped.union(members(connection)) - _NEVER_HOP_BY_HOP
    via = None if b"via" in dropped else headers.get(b"via")
    return _with_via(without(fields, dropped), via, version, b"")


def _with_via(fields: Fields, earlier: bytes | None, version: bytes, comment: bytes) -> Fields:
    """Keep Via on one line: many programs read only a field's first."""
    via = b"%b %b%b" % (version, PSEUDONYM, comment)
    if earlier:
        fields, via = without(fields, (b"via",)), b"%b, %b" % (earlier, via)
    fields.append((b"Via", via))
    return fields


def reported_client(
    headers: dict[bytes, bytes], peer: str, classify: Callable[[bytes], tuple[str, bool] | None]
) -> tuple[str, bytes | None]:
    """Return the client's address and scheme, as a trusted peer reports them.

    Each proxy appends its own peer, so the list is true from its end back to the first address
    that is not trusted. `classify` gives a hop's address and whether it is trusted, or None.
    """
    if b"x-forwarded-for" in headers or b"forwarded" not in headers:
        hops = [(hop, b"") for hop in members(headers.get(b"x-forwarded-for", b""))[-_MOST_HOPS:]]
    else:
        pairs = map(_FORWARDED_PAIR.findall, members(headers[b"forwarded"])[-_MOST_HOPS:])
        hops = [(each.get(b"for", b""), each.get(b"proto", b"")) for each in map(dict, pairs)]
    client, scheme, walked = peer, b"", 0
    for hop, hop_scheme in reversed(hops):
        scheme, walked = hop_scheme or scheme, walked + 1
        # An address that cannot be read must not be replaced by the proxy's, which may purge.
        client, trusted = classify(hop) or ("unknown", False)
        if not trusted:
            break
    if schemes := members(headers.get(b"x-forwarded-proto", b"")):
        scheme = schemes[-min(max(walked, 1), len(schemes))]
    return client, _SCHEMES.get(scheme)
