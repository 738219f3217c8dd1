"""Decides whether an address belongs to a trusted proxy."""

import asyncio
import ipaddress
from collections.abc import Sequence
from functools import lru_cache

from tenure.config.units import Network

_LONGEST_HOP = 64
_REMEMBERED = 4096


def peer_address(transport: asyncio.BaseTransport) -> str:
    """A peer on a Unix socket is a program on this machine, so it counts as 127.0.0.1."""
    name = transport.get_extra_info("peername")
    if isinstance(name, str | bytes):
        return "127.0.0.1"
    return str(name[0]) if name else ""


class Trust:
    def __init__(self, networks: Sequence[Network]) -> None:
        self._networks = networks
        self._classify = lru_cache(_REMEMBERED)(self._parse_and_check)

    def of_peer(self, address: str) -> tuple[str, bool]:
        """Return the address in its usual form, and whether it is that of a trusted proxy."""
        return self._classify(address) or ("unknown", False)

    def of_hop(self, hop: bytes) -> tuple[str, bool] | None:
        """Like `of_peer`, for a member of X-Forwarded-For or Forwarded, which may have a port."""
        if len(hop) > _LONGEST_HOP:
            return None
        text = hop.decode("latin-1")
        if text.startswith("["):
            text = text[1:].partition("]")[0]
        elif text.count(":") == 1:
            text = text.partition(":")[0]
        return self._classify(text)

    def _parse_and_check(self, text: str) -> tuple[str, bool] | None:
        try:
            address = ipaddress.ip_address(text.partition("%")[0])
        except ValueError:
            return None
        if address.version == 6 and address.ipv4_mapped:
            address = address.ipv4_mapped
        return str(address), any(address in network for network in self._networks)
