"""Telling apart the responses of one URL (RFC 9111 section 4.1).

A variant's name says which requests it may answer, so that one can be chosen from a URL's list
without reading any object. It is a stored format. It is empty if any request will do, and otherwise
has five parts, joined by semicolons:

    coding    the content coding, which the client must accept; or UNTRIED or UNASKED
    names     the request headers that must be equal, joined by commas
    digest    of their normalised values, and of the headers and cookies in the cache key
    wanted    if the response varies by Accept-Language, a digest of that header
    language  and then its Content-Language, if that is a single tag

The digests also keep cookies and tokens out of the store.
"""

import base64
import hashlib
import re
from collections.abc import Iterable, Sequence

from tenure.rules.cookies import parse_cookies
from tenure.rules.forwarding import is_passed_on
from tenure.rules.messages import Request, Response
from tenure.rules.negotiation import (
    IDENTITY,
    coding_quality,
    content_coding,
    first_choice,
    normalise_weights,
)
from tenure.rules.policy import Policy

UNTRIED = b"-"
"""Identity, fetched for a client that did not offer gzip. Those that do should ask for it."""
UNASKED = b"?"
"""A coding that the client did not accept. It goes only to clients with the same header."""
LONGEST_VARY = 512

_ACCEPT_ENCODING = b"accept-encoding"
_ACCEPT_LANGUAGE = b"accept-language"
_CLIENT_ADDRESS_FIELDS = frozenset({b"forwarded", b"x-forwarded-for", b"x-real-ip"})
_OPAQUE_FIELDS = frozenset({b"authorization", b"cookie"})
_TOKEN = re.compile(rb"[!#$%&'*+.^_`|~0-9a-z-]+")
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
    return tuple(names) if all(map(_TOKEN.fullmatch, names)) else None


def varies_no_more(old: Response, new: Response) -> bool:
    """Whether a name given to `old` is still safe for `new`, which has the same content."""
    return set(vary_names(new) or ()) <= {*(vary_names(old) or ()), _ACCEPT_ENCODING}


def variant_name(
    request: Request, response: Response, policy: Policy, siblings: Iterable[bytes] = ()
) -> bytes:
    """The name of `response`, which the origin sent in answer to exactly this request.

    A compressed sibling shows that the origin negotiates, even if this response has no Vary.
    """
    varies = set(vary_names(response) or ())
    sibling_codings = {name.partition(b";")[0] for name in siblings}
    compressed = sibling_codings - {b"", IDENTITY, UNTRIED, UNASKED}
    coding = _coding_part(request, response, _ACCEPT_ENCODING in varies or bool(compressed))
    if coding == IDENTITY and not (varies or policy.key_headers or policy.key_cookies):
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


def suitability(name: bytes, request: Request, policy: Policy) -> float:
    """Zero if the variant may not answer the request. Otherwise, more is better."""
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
    if coding == UNASKED:
        return 1.0
    accept_encoding = request.headers.get(_ACCEPT_ENCODING, b"")
    if coding == UNTRIED:
        compresses = coding_quality(accept_encoding, b"gzip")
        return 0.0 if compresses else coding_quality(accept_encoding, IDENTITY)
    return coding_quality(accept_encoding, coding)


def choose(names: Iterable[bytes], request: Request, policy: Policy) -> list[bytes]:
    """The variants that may answer the request, best first. Equals keep their order."""
    digests: dict[bytes, bytes] = {}
    scores = {name: _suitability(name, request, policy, digests) for name in names}
    return sorted(filter(scores.__getitem__, scores), key=scores.__getitem__, reverse=True)


def selecting_names(name: bytes) -> frozenset[bytes]:
    """The request headers that decide whether a variant matches."""
    parts = name.split(b";")
    if len(parts) != 5:
        return frozenset()
    names = {_ACCEPT_ENCODING, *parts[1].split(b","), _ACCEPT_LANGUAGE if parts[3] else b""}
    return frozenset(names - {b""})


def choosing_fields(names: Iterable[bytes], policy: Policy) -> frozenset[bytes] | None:
    """The request headers that `choose` reads, or None if it reads the client's address too."""
    fields = frozenset(policy.key_headers).union(*map(selecting_names, names))
    if policy.key_cookies:
        fields |= {b"cookie"}
    return fields if fields.isdisjoint(_CLIENT_ADDRESS_FIELDS) else None


def request_digest(request: Request, names: Sequence[bytes], policy: Policy) -> bytes:
    """Equal for requests that agree on these headers and on the policy's cache key."""
    if not (names or policy.key_headers or policy.key_cookies):
        return b""
    values: list[object] = [(name, _normalised(request, name)) for name in names]
    values += [(b":" + name, _normalised(request, name)) for name in policy.key_headers]
    if policy.key_cookies:
        cookies = list(parse_cookies(request.headers.get(b"cookie", b"")))
        values += [(key, [v for name, v in cookies if name == key]) for key in policy.key_cookies]
    return _digest(repr(values).encode())


def _coding_part(request: Request, response: Response, negotiated: bool) -> bytes:
    accept_encoding = request.headers.get(_ACCEPT_ENCODING, b"")
    coding = content_coding(response.headers.get(b"content-encoding", b""))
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
