"""Names the variants of one URL, and chooses among them (RFC 9111 section 4.1).

A variant's name says which requests it may answer, so that one can be chosen from a URL's list
without reading any object. It is a stored format. It is empty if any request will do, and otherwise
has five parts, joined by semicolons:

    coding    the content coding, which the client must accept; or UNTRIED, UNASKED or ANY
    names     the request headers that must be equal, joined by commas
    digest    of their normalised values, and of the headers and cookies in the cache key
    wanted    if the response varies by Accept-Language, a digest of that header
    language  and then its Content-Language, if that is a single tag

The digests also keep cookies and tokens out of the store.

Many origins name a header in Vary only when it changed the response, as S3 does with Origin. So a
response inherits the headers that the URL's other variants are selected by. `names` then also has
each of those after a question mark. No request has such a header, so an earlier release reads the
name correctly. put.lua reads `names` and `wanted` too.
"""

import base64
import hashlib
import re
from collections.abc import Collection, Iterable, Sequence

from tenure.rules.compression import ANY, serves_every_coding
from tenure.rules.cookies import parse_cookies
from tenure.rules.forwarding import is_passed_on
from tenure.rules.messages import Request, Response
from tenure.rules.negotiation import (
    IDENTITY,
    coding_of,
    coding_quality,
    first_choice,
    normalise_weights,
)
from tenure.rules.policy import Policy
from tenure.rules.syntax import is_token

UNTRIED = b"-"
"""Marks a plain response to a client without gzip. Clients with gzip fetch their own variant."""
UNASKED = b"?"
"""Marks a coding that the client did not accept. Only the same Accept-Encoding matches it."""
LONGEST_VARY = 512

_INHERITED = b"?"
_ACCEPT_ENCODING = b"accept-encoding"
_ACCEPT_LANGUAGE = b"accept-language"
_CLIENT_ADDRESS_FIELDS = frozenset({b"forwarded", b"x-forwarded-for", b"x-real-ip"})
_OPAQUE_FIELDS = frozenset({b"authorization", b"cookie"})
_CODINGS = re.compile(rb"[0-9a-z][0-9a-z,-]{0,63}")
_LANGUAGE_TAG = re.compile(rb"[a-z][0-9a-z-]{0,34}")


def vary_names(response: Response) -> tuple[bytes, ...] | None:
    """The request headers that the response depends on, or None if it can match no request."""
    value = response.headers.get(b"vary")
    if not value:
        return ()
    names = sorted(set(value.lower().replace(b",", b" ").split()))
    if b"*" in names or sum(map(len, names)) > LONGEST_VARY:
        return None
    return tuple(names) if all(map(is_token, names)) else None


def newly_varied(name: bytes, update: Response) -> set[bytes]:
    """The headers in a confirmation's Vary that the stored variant is not selected by."""
    return set(vary_names(update) or ()) - selecting_names(name) - {_ACCEPT_ENCODING}


def variant_name(
    request: Request, response: Response, policy: Policy, siblings: Collection[bytes] = ()
) -> bytes:
    """The name of `response`, which the origin sent in answer to exactly this request.

    A compressed sibling shows that the origin negotiates, even if this response has no Vary.
    """
    varies = set(vary_names(response) or ())
    if siblings:
        inherited = _inherited(request, response, policy, siblings)
        varies.update(inherited, (_INHERITED + name for name in inherited))
    sibling_codings = {name.partition(b";")[0] for name in siblings}
    compressed = sibling_codings - {b"", IDENTITY, UNTRIED, UNASKED}
    coding = _coding_part(request, response, _ACCEPT_ENCODING in varies or bool(compressed))
    plain = coding == IDENTITY
    if serves_every_coding(response, policy):
        varies.discard(_ACCEPT_ENCODING)
        coding, plain = ANY, coding_of(response) == IDENTITY
    if plain and not (varies or policy.key_headers or policy.key_cookies):
        return b""
    names = varies - {_ACCEPT_ENCODING, _ACCEPT_LANGUAGE}
    if coding == UNASKED:
        names.add(_ACCEPT_ENCODING)
    wanted = language = b""
    if _ACCEPT_LANGUAGE in varies:
        wanted = _wanted_languages(request)
        stated = response.headers.get(b"content-language", b"").lower()
        language = stated if _LANGUAGE_TAG.fullmatch(stated) else b""
    digest = request_digest(request, sorted(names), policy)
    return b";".join((coding, b",".join(sorted(names)), digest, wanted, language))


def outdated_by(name: bytes, siblings: Iterable[bytes]) -> list[bytes]:
    """The siblings selected by a header that the origin no longer varies by, as `name` shows."""
    return [sibling for sibling in siblings if not _varied(sibling) <= _varied(name)]


def suitability(name: bytes, request: Request, policy: Policy) -> float:
    """Return 0 if the variant may not answer the request. Otherwise, a higher score is better."""
    return _suitability(name, request, policy, {})


def _suitability(
    name: bytes, request: Request, policy: Policy, digests: dict[bytes, bytes]
) -> float:
    if not name:
        # The origin ignores Accept-Encoding, so asking it again would gain the client nothing.
        return 0.0 if policy.key_headers or policy.key_cookies else 1.0
    parts = name.split(b";")
    if len(parts) != 5:
        return 0.0
    coding, names, digest, wanted, language = parts
    if names not in digests:
        digests[names] = request_digest(request, names.split(b",") if names else (), policy)
    if digest != digests[names]:
        return 0.0
    if wanted and _ACCEPT_LANGUAGE not in digests:  # `names` never holds it.
        digests[_ACCEPT_LANGUAGE] = _wanted_languages(request)
    if wanted and wanted != digests[_ACCEPT_LANGUAGE]:
        favourite = first_choice(request.headers.get(_ACCEPT_LANGUAGE, b""))
        if favourite != language:
            return 0.0
    if coding in (UNASKED, ANY):
        return float(coding == UNASKED or policy.compress)  # Only `compress` can serve ANY.
    accept_encoding = request.headers.get(_ACCEPT_ENCODING, b"")
    if coding == UNTRIED:
        compresses = coding_quality(accept_encoding, b"gzip")
        return 0.0 if compresses else coding_quality(accept_encoding, IDENTITY)
    return coding_quality(accept_encoding, coding)


def choose(names: Iterable[bytes], request: Request, policy: Policy) -> list[bytes]:
    """Return the variants that may answer the request, best first. Ties keep their order."""
    digests: dict[bytes, bytes] = {}
    scores = {name: _suitability(name, request, policy, digests) for name in names}
    suitable = sorted(filter(scores.__getitem__, scores), key=scores.__getitem__, reverse=True)
    if len(scores) == 1 or (len(digests) == 1 and b"" not in scores):  # All vary alike.
        return suitable
    # RFC 9111 section 4.1: a response that omits Vary gives way to those that have it.
    known = frozenset[bytes]().union(*map(_varied, scores))
    sent = {field for field in known if _normalised(request, field) is not None}
    return [name for name in suitable if sent <= _varied(name)]


def selecting_names(name: bytes) -> frozenset[bytes]:
    """The request headers that decide whether a variant matches."""
    parts = name.split(b";")
    if len(parts) != 5:
        return frozenset()
    names = {*parts[1].split(b","), _ACCEPT_LANGUAGE if parts[3] else b""}
    names.add(b"" if parts[0] == ANY else _ACCEPT_ENCODING)
    return frozenset(each for each in names if each and not each.startswith(_INHERITED))


def choosing_fields(names: Iterable[bytes], policy: Policy) -> frozenset[bytes] | None:
    """The request headers that `choose` reads, or None if it reads the client's address too."""
    fields = frozenset(policy.key_headers).union(*map(selecting_names, names))
    if policy.key_cookies:
        fields |= {b"cookie"}
    return fields if fields.isdisjoint(_CLIENT_ADDRESS_FIELDS) else None


def request_digest(request: Request, names: Sequence[bytes], policy: Policy) -> bytes:
    """The digest is equal for requests that agree on these headers and on the cache key."""
    if not (names or policy.key_headers or policy.key_cookies):
        return b""
    values: list[object] = [(name, _normalised(request, name)) for name in names]
    values += [(b":" + name, _normalised(request, name)) for name in policy.key_headers]
    if policy.key_cookies:
        cookies = list(parse_cookies(request.headers.get(b"cookie", b"")))
        values += [(key, [v for name, v in cookies if name == key]) for key in policy.key_cookies]
    return _digest(repr(values).encode())


def _varied(name: bytes) -> frozenset[bytes]:
    """The selecting headers other than Accept-Encoding, which has rules of its own."""
    return selecting_names(name) - {_ACCEPT_ENCODING}


def _declared(name: bytes) -> set[bytes]:
    """Return the selecting headers that the variant's own Vary named, and did not inherit."""
    listed = name.replace(b";", b",").split(b",")
    return {field for field in _varied(name) if _INHERITED + field not in listed}


def _inherited(
    request: Request, response: Response, policy: Policy, siblings: Collection[bytes]
) -> set[bytes]:
    """The headers that the response's Vary leaves out, though the origin may still vary by them."""
    omitted = set[bytes]().union(*map(_varied, siblings)).difference(vary_names(response) or ())
    if sum(map(len, omitted)) > LONGEST_VARY:
        return set()
    if not omitted or response.status >= 400:  # Error pages seldom have the URL's usual Vary.
        return omitted
    # An inherited header is passed on only to a request without it. Otherwise variants would
    # inherit it from each other for ever.
    inherited = {field for field in omitted if _normalised(request, field) is None}
    inherited |= omitted & set[bytes]().union(*map(_declared, siblings))
    for sibling in siblings:
        if suitability(sibling, request, policy):  # The origin has changed its Vary for these.
            inherited -= _declared(sibling)
    return inherited


def _coding_part(request: Request, response: Response, negotiated: bool) -> bytes:
    accept_encoding = request.headers.get(_ACCEPT_ENCODING, b"")
    coding = coding_of(response)
    if coding == IDENTITY and not negotiated:
        return IDENTITY
    if not _CODINGS.fullmatch(coding) or not coding_quality(accept_encoding, coding):
        return UNASKED
    if coding == IDENTITY and not coding_quality(accept_encoding, b"gzip"):
        return UNTRIED
    return coding


def _normalised(request: Request, name: bytes) -> bytes | None:
    value = request.headers.get(name)
    if name in _CLIENT_ADDRESS_FIELDS:  # The origin sees what we write there.
        return b"%b %b" % (value or b"", request.client.encode())
    if value is None or not is_passed_on(request, name):
        return None
    if name in _OPAQUE_FIELDS or b'"' in value:
        return value
    if name in (_ACCEPT_ENCODING, _ACCEPT_LANGUAGE):
        return normalise_weights(value)
    return b",".join(member.strip(b" \t") for member in value.split(b","))


def _wanted_languages(request: Request) -> bytes:
    return _digest(repr(_normalised(request, _ACCEPT_LANGUAGE)).encode())


def _digest(data: bytes) -> bytes:
    return base64.urlsafe_b64encode(hashlib.blake2b(data, digest_size=15).digest())
