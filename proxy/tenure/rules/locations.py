"""Corrects the URLs in the responses of an origin that is sent another Host than the client's."""

import re
from collections.abc import Collection

from tenure.rules.messages import Request, Response

_URL = re.compile(rb"(?:(https?):)?//([^/?#]*)(.*)", re.IGNORECASE)
_REFRESH_DELAY = re.compile(rb"""[\d.\s]*[;,]\s*(?:url\s*=\s*)?['"]?""", re.IGNORECASE)
_WITH_URLS = frozenset({b"location", b"content-location", b"refresh"})
_PORTS = {b"http": b"80", b"https": b"443"}


class LocationRewriter:
    """Puts the client's host in the URLs by which an origin names itself.

    The result depends only on the scheme, host and target of the request, so it may be stored.
    """

    def __init__(self, host: bytes, scheme: bytes, authority: bytes) -> None:
        """The origin is sent the Host `host`, and is reached at `scheme` and `authority`."""
        self._host, self._secure = host.lower(), scheme == b"https"
        (name, port), (own_name, own_port) = split_authority(self._host), split_authority(authority)
        # Some servers add the port that they listen on to the Host that they were sent.
        ports = (b"", *_PORTS.values(), port, own_port)
        self._own: Collection[tuple[bytes, bytes]] = {
            *((name, each) for each in ports),
            (own_name, own_port),
        }

    def rewritten(self, request: Request, response: Response) -> Response:
        if _WITH_URLS.isdisjoint(response.headers) or request.host in (b"", self._host):
            return response
        fields = []
        for name, value in response.fields:
            kind, url = name.lower(), value
            if kind == b"refresh" and (delay := _REFRESH_DELAY.match(value)):
                url = delay[0] + self._url(request, value[delay.end() :], may_repeat=True)
            elif kind == b"content-location":
                url = self._url(request, value, may_repeat=True)
            elif kind == b"location":
                url = self._url(request, value, _may_lead_back(request, response))
            fields.append((name, url))
        return Response(response.status, response.reason, fields)

    def _url(self, request: Request, url: bytes, may_repeat: bool) -> bytes:
        match = _URL.fullmatch(url)
        if match is None or split_authority(match[2].lower()) not in self._own:
            return url
        loops = not may_repeat and (match[3] or b"/") == request.target
        to_https = request.scheme == b"http" and (match[1] or b"").lower() == b"https"
        if to_https and (loops or not self._secure):  # The origin wants the client to use HTTPS.
            return base_url(b"https", split_authority(request.host)[0], b"") + match[3]
        return url if loops else b"%b://%b%b" % (request.scheme, request.host, match[3])


def _may_lead_back(request: Request, response: Response) -> bool:
    """Whether a redirect to the request's own URL can get another answer the second time."""
    repeats = request.method in (b"GET", b"HEAD") and 300 <= response.status < 400
    return not repeats or b"set-cookie" in response.headers


def split_authority(authority: bytes) -> tuple[bytes, bytes]:
    name, colon, port = authority.rpartition(b":")
    return (name, port) if colon and not port.endswith(b"]") else (authority, b"")


def base_url(scheme: bytes, host: bytes, port: bytes) -> bytes:
    return b"%b://%b%b" % (scheme, host, b"" if port in (b"", _PORTS[scheme]) else b":" + port)
