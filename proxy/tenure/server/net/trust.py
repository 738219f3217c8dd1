"""Who a connection or a request comes from, and whether they are believed."""

import ipaddress
from collections.abc import Sequence
from functools import lru_cache

from tenure.config.units import Network

_LONGEST_HOP = 64
_REMEMBERED = 4096


class Trust:
    def __init__(self, networks: Sequence[Network]) -> None:
        self._networks = networks
        self._judge = lru_cache(_REMEMBERED)(self._work_out)

    def of_peer(self, address: str) -> tuple[str, bool]:
        """The address in its usual form, and whether it is that of a trusted proxy."""
        return self._judge(address) or ("unknown", False)

    def of_hop(self, hop: bytes) -> tuple[str, bool] | None:
        """The same for a member of X-Forwarded-For or Forwarded, which may have a port."""
        if len(hop) > _LONGEST_HOP:
            return None
        text = hop.decode("latin-1")
        if text.startswith("["):
            text = text[1:].partition("]")[0]
        elif text.count(":") == 1:
            text = text.partition(":")[0]
        return self._judge(text)

    def _work_out(self, text: str) -> tuple[str, bool] | None:
        try:
            address = ipaddress.ip_address(text.partition("%")[0])
        except ValueError:
            return None
        if address.version == 6 and address.ipv4_mapped:
            address = address.ipv4_mapped
        return str(address), any(address in network for network in self._networks)
