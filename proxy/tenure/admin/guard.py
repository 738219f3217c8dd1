"""Who may use the admin port.

Without a token, being on this machine is the only credential. A web page in the operator's browser
has that too, and so has everybody behind a local proxy, so both are told apart by the headers that
they cannot help sending.
"""

import hmac

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware
from pydantic import SecretStr

from tenure.admin.replies import refusal
from tenure.cache.purge_method import RELAY_HEADERS
from tenure.config.units import is_loopback
from tenure.rules.routing import host_name

_PROBES = ("/healthz", "/readyz")


def guard(token: SecretStr | None) -> Middleware:
    @web.middleware
    async def middleware(request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.path in _PROBES:
            return await handler(request)
        if _from_another_site(request):
            return refusal(403, "a web page may not use the admin port")
        refused = _check_token(request, token) if token else _check_local(request)
        return await handler(request) if refused is None else refused

    return middleware


def _from_another_site(request: web.Request) -> bool:
    origin = request.headers.get("Origin")
    if origin is not None and origin not in (f"http://{request.host}", f"https://{request.host}"):
        return True
    site = request.headers.get("Sec-Fetch-Site", "none")
    follows_link = request.method == "GET" and request.headers.get("Sec-Fetch-Dest") == "document"
    return site not in ("none", "same-origin") and not follows_link


def _check_token(request: web.Request, token: SecretStr) -> web.Response | None:
    scheme, _, given = request.headers.get("Authorization", "").partition(" ")
    matches = hmac.compare_digest(
        given.strip().encode(errors="replace"), token.get_secret_value().encode()
    )
    if matches and scheme.lower() == "bearer":
        return None
    response = refusal(401, "send the admin token as `Authorization: Bearer TOKEN`")
    response.headers["WWW-Authenticate"] = 'Bearer realm="tenure"'
    return response


def _check_local(request: web.Request) -> web.Response | None:
    # A page can point its own name at 127.0.0.1 (DNS rebinding), but Host still shows that name.
    host = host_name(request.host.encode(errors="replace")).decode().strip("[]")
    if not is_loopback(host):
        return refusal(403, "without admin.token, Host must be localhost or a loopback address")
    if any(name.decode() in request.headers for name in RELAY_HEADERS):
        return refusal(403, "without admin.token, the admin port cannot be used through a proxy")
    return None
