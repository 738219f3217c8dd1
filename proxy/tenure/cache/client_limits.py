"""Limits what one client address may take of a worker: connections, and requests to origins."""

import ipaddress
from collections import Counter, OrderedDict
from collections.abc import Callable
from functools import lru_cache
from time import monotonic

from tenure.config.server import ClientSettings

MOST_ADDRESSES = 2**15
"""The rates of this many addresses are tracked. Past that, the least recent is forgotten."""

_REMEMBERED = 4096
_NAT64 = ipaddress.IPv6Network("64:ff9b::/96")


def _grouping(settings: ClientSettings) -> Callable[[str], str | None]:
    """Return a function that names the group that an address counts in, or None if it is exempt."""
    exempt = (*settings.per_address.exempt, *settings.trusted_proxies)

    @lru_cache(_REMEMBERED)
    def group_of(client: str) -> str | None:
        try:
            address = ipaddress.ip_address(client)
        except ValueError:  # The clients whose address a proxy could not report share one limit.
            return client
        if any(address in network for network in exempt):
            return None
        # One IPv6 subscriber has a whole /64, but the NAT64 prefix holds every IPv4 address.
        return client if address.version == 4 or address in _NAT64 else address.packed[:8].hex()

    return group_of


class ConnectionLimit:
    def __init__(self) -> None:
        self._open: Counter[str] = Counter()
        self._most: int | None = None

    def configure(self, settings: ClientSettings) -> None:
        self._most = settings.per_address.max_connections
        self._group_of = _grouping(settings)

    def add(self, peer: str) -> str | None:
        """Count a connection and return its group, for `remove`. Returns None if it is exempt."""
        group = self._group_of(peer) if self._most else None
        if group is not None:
            self._open[group] += 1
        return group

    def load(self, group: str) -> float:
        """The group's connections, as a multiple of the limit."""
        return self._open[group] / self._most if self._most else 0.0

    def remove(self, group: str) -> None:
        self._open[group] -= 1
        if not self._open[group]:
            del self._open[group]


class OriginRateLimit:
    """A token bucket for each address. It is stored as the time at which it will be full again."""

    def __init__(self, clock: Callable[[], float] = monotonic) -> None:
        self._clock = clock
        self._full_at: OrderedDict[str, float] = OrderedDict()
        self._interval = self._tolerance = 0.0

    def configure(self, settings: ClientSettings) -> None:
        limits = settings.per_address
        interval = 1 / limits.origin_rate if limits.origin_rate else 0.0
        tolerance = interval * (limits.origin_burst - 1)
        if (interval, tolerance) != (self._interval, self._tolerance):
            self._full_at.clear()
        self._interval, self._tolerance = interval, tolerance
        self._group_of = _grouping(settings)

    def take(self, client: str) -> float:
        """Count a request and return 0, or return the seconds until one will be allowed."""
        if not self._interval or (group := self._group_of(client)) is None:
            return 0.0
        now, table = self._clock(), self._full_at
        debt = max(table.pop(group, now) - now, 0.0)
        wait = max(debt - self._tolerance, 0.0)
        table[group] = now + debt + (0.0 if wait else self._interval)
        if len(table) > MOST_ADDRESSES or next(iter(table.values())) < now:
            table.popitem(last=False)
        return wait
