"""Decides which requests are redirected to HTTPS or to a publisher's canonical host."""

import re
from dataclasses import dataclass
from urllib.parse import quote_from_bytes

from tenure.rules.locations import base_url, split_authority
from tenure.rules.messages import Request

_CHALLENGE = re.compile(rb"/\.well-known/acme-challenge/([A-Za-z0-9_-]{1,255})")
_PRINTABLE = bytes(range(0x21, 0x7F))


def challenge_token(request: Request) -> str | None:
    """Return the token if this is an ACME HTTP-01 challenge (RFC 8555 section 8.3)."""
    match = _CHALLENGE.fullmatch(request.target)
    return match[1].decode() if match and request.method in (b"GET", b"HEAD") else None


@dataclass(frozen=True, slots=True)
class Redirects:
    https: bool
    host: bytes | None
    https_port: int | None
    """The port that the operator has chosen for redirects to HTTPS."""
    listening_port: int | None
    """The HTTPS listener's port, for a request whose own port shows that no ports are mapped."""

    def location(self, request: Request) -> bytes | None:
        """Return the URL to redirect to, which differs only in its scheme, host and port."""
        name, port = split_authority(request.host)
        scheme, host = b"https" if self.https else request.scheme, self.host or name
        if (scheme, host) == (request.scheme, name):
            return None
        if request.target == b"*" or challenge_token(request):
            return None
        if scheme != request.scheme:
            usual = port in (b"", b"80")
            port = b"%d" % (self.https_port or (not usual and self.listening_port) or 443)
        target = quote_from_bytes(request.target, _PRINTABLE).encode()
        return base_url(scheme, host, port) + target
