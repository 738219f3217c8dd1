"""Decides whether the sender of a request on the clients' port may purge."""

from collections.abc import Iterable
from ipaddress import IPv4Network, IPv6Network, ip_address

from tenure.rules.messages import Request

RELAY_HEADERS = (b"forwarded", b"via", b"x-forwarded-for", b"x-forwarded-host", b"x-real-ip")
"""Only a proxy adds these. X-Forwarded-Proto is not among them, because applications send it
themselves, to purge the copy that a cache keeps for HTTPS."""


def why_sender_may_not_purge(
    request: Request, allowed: Iterable[IPv4Network | IPv6Network]
) -> str | None:
    if b"origin" in request.headers:
        return "a web page may not purge"
    relayed = any(name in request.headers for name in RELAY_HEADERS)
    if relayed and not _trusted_proxy_names_client(request):
        return (
            "this came through a proxy that is not in clients.trusted_proxies, "
            "or that did not name its client in X-Forwarded-For"
        )
    if not _is_among(request.client, allowed):
        return f"{request.client} is not in purge.allow"
    return None


def is_from_browser(request: Request) -> bool:
    """Browsers send Sec-Fetch-Dest only over HTTPS. All of them, and crawlers, claim Mozilla."""
    headers = request.headers
    return b"sec-fetch-dest" in headers or headers.get(b"user-agent", b"").startswith(b"Mozilla/")


def _trusted_proxy_names_client(request: Request) -> bool:
    named = request.client != request.peer or b"x-forwarded-for" in request.headers
    return request.peer_trusted and named


def _is_among(client: str, networks: Iterable[IPv4Network | IPv6Network]) -> bool:
    try:
        address = ip_address(client)
    except ValueError:
        return False
    address = getattr(address, "ipv4_mapped", None) or address
    return any(address in network for network in networks)
