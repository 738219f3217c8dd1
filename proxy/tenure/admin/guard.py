"""Decides who may use the admin port.

Without a token, being on this machine is the only credential. A web page in the operator's browser
is on this machine too, and so is every client of a local proxy. Both are recognised by headers that
they always send.
"""

import hashlib
from enum import Enum, auto

from aiohttp import web
from aiohttp.typedefs import Handler
from pydantic import SecretStr

from tenure.admin.replies import refusal
from tenure.config.settings import Settings
from tenure.config.units import is_loopback
from tenure.rules.purge_senders import RELAY_HEADERS
from tenure.rules.routing import host_name

_RELAY_HEADERS = (*(name.decode() for name in RELAY_HEADERS), "x-forwarded-proto")
_ONLY = web.RequestKey("only", str)


class Access(Enum):
    PROBE = auto()
    PAGE = auto()
    """The route needs no token, but requests from other sites are still refused."""
    PUBLISHER = auto()
    """A publisher's token is enough. The handler must limit itself to `only_publisher`."""
    ADMIN = auto()


def only_publisher(request: web.Request) -> str | None:
    """Return the publisher to which the request's token is limited, if there is one."""
    return request.get(_ONLY)


class Guard:
    def __init__(self, settings: Settings) -> None:
        self.access: dict[web.AbstractRoute, Access] = {}
        self.reconfigure(settings)

    def reconfigure(self, settings: Settings) -> None:
        tokens: dict[str | None, SecretStr | None] = {
            name: publisher.token for name, publisher in settings.publishers.items()
        }
        tokens[None] = settings.admin.token
        self._needs_token = settings.admin.token is not None
        # Tokens are looked up by digest, so that the time of a lookup tells nothing about a token.
        self._holders = {
            _digest(token.get_secret_value()): holder for holder, token in tokens.items() if token
        }

    @web.middleware
    async def middleware(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        access = self.access.get(request.match_info.route, Access.ADMIN)
        if access is Access.PROBE:
            return await handler(request)
        if _from_another_site(request):
            return refusal(403, "a web page may not use the admin port")
        refused = self._check_token(request, access) if self._needs_token else _check_local(request)
        return await handler(request) if refused is None else refused

    def _check_token(self, request: web.Request, access: Access) -> web.Response | None:
        if access is Access.PAGE:
            return None
        scheme, _, given = request.headers.get("Authorization", "").partition(" ")
        digest = _digest(given.strip())
        if scheme.lower() != "bearer" or digest not in self._holders:
            response = refusal(401, "send the admin token as `Authorization: Bearer TOKEN`")
            response.headers["WWW-Authenticate"] = 'Bearer realm="tenure"'
            return response
        if (publisher := self._holders[digest]) is not None:
            if access is not Access.PUBLISHER:
                return refusal(403, f"this token is only for the purges and figures of {publisher}")
            request[_ONLY] = publisher
        return None


def _digest(token: str) -> bytes:
    return hashlib.sha256(token.encode(errors="surrogatepass")).digest()


def _from_another_site(request: web.Request) -> bool:
    origin = request.headers.get("Origin")
    if origin is not None and origin not in (f"http://{request.host}", f"https://{request.host}"):
        return True
    site = request.headers.get("Sec-Fetch-Site", "none")
    follows_link = request.method == "GET" and request.headers.get("Sec-Fetch-Dest") == "document"
    return site not in ("none", "same-origin") and not follows_link


def _check_local(request: web.Request) -> web.Response | None:
    # A page can point its own name at 127.0.0.1 (DNS rebinding), but Host still shows that name.
    host = host_name(request.host.encode(errors="replace")).decode().strip("[]")
    if not is_loopback(host):
        return refusal(403, "without admin.token, Host must be localhost or a loopback address")
    if any(name in request.headers for name in _RELAY_HEADERS):
        return refusal(403, "without admin.token, the admin port cannot be used through a proxy")
    return None
