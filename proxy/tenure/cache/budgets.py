"""What a worker spends on requests that it cannot answer at once, and how publishers share it.

Nine tenths of a budget go to whoever comes first. The last tenth is for the publishers that hold
little of it, so that one publisher's hung origin or stalled clients leave room for the others.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from tenure.cache.client_limits import OriginRateLimit
from tenure.cache.signals import LoopClock
from tenure.config.settings import Settings
from tenure.metrics.declarations import Metrics
from tenure.metrics.families import Cell

DISK_LIMIT = 2**30
"""A worker's temporary files may take this much, or more if one object may be nearly as large."""

_RESERVE = 0.1
_SECONDS_BETWEEN_WARNINGS = 10.0


class Budget:
    def __init__(self, used: Cell) -> None:
        self.used = used
        self.common = self.reserve = 0.0
        self.users = 0
        """This many publishers hold some of it."""

    def resize(self, limit: int, shared: bool) -> None:
        self.reserve = limit * _RESERVE if shared else 0
        self.common = limit - self.reserve

    def add(self, amount: int, users: int) -> None:
        self.used.value += amount
        self.users += users


class Share:
    """One publisher's use of a budget."""

    __slots__ = ("budget", "used")

    def __init__(self, budget: Budget) -> None:
        self.budget = budget
        self.used = 0

    def has_room(self, amount: int = 1, part: float = 1.0) -> bool:
        """Whether `amount` more would fit if the budget were only `part` of its size."""
        budget = self.budget
        if budget.used.value + amount <= budget.common * part:
            return True
        others = budget.users - bool(self.used)
        return others > 0 and self.used + amount <= math.ceil(budget.reserve * part / others)

    def add(self, amount: int) -> None:
        """Counts it whether or not there is room. A negative amount is given back."""
        before = self.used
        self.used += amount
        self.budget.add(amount, bool(self.used) - bool(before))


class Charge:
    """What one holder has of a share. The holder must set it back to zero."""

    __slots__ = ("_share", "amount")

    def __init__(self, share: Share) -> None:
        self._share = share
        self.amount = 0

    def set(self, amount: int) -> None:
        if amount != self.amount:
            self._share.add(amount - self.amount)
            self.amount = amount


class Metered:
    """A holder of bytes that keeps a charge up to date, once it has been given one."""

    _charge: Charge | None = None
    _held = 0

    def meter(self, charge: Charge | None) -> None:
        """With None, it gives back what it has been charged."""
        if self._charge is not None:
            self._charge.set(0)
        self._charge = charge
        self._hold(self._held)

    def _hold(self, amount: int) -> None:
        self._held = amount
        if self._charge is not None:
            self._charge.set(amount)


@dataclass(slots=True)
class Resources:
    """One publisher's shares of a worker. They outlast a reload."""

    clock: LoopClock
    requests: Share
    memory: Share
    disk: Share
    background: Share
    """It counts background fetches, against a budget of this publisher's own."""
    client_rate: OriginRateLimit
    """All publishers share it."""
    _next_disk_warning: float = 0.0

    def has_room_in_background(self) -> bool:
        return self.background.has_room() and self.memory.has_room()

    def may_warn_about_disk(self) -> bool:
        """Returns True at most once in a while, so that a full disk does not flood the log."""
        if (now := self.clock.now()) < self._next_disk_warning:
            return False
        self._next_disk_warning = now + _SECONDS_BETWEEN_WARNINGS
        return True

    def memory_is_short(self, amount: int = 1) -> bool:
        """Past half of the budget, bodies go to temporary files and are sent in small pieces."""
        return not self.memory.has_room(amount, part=0.5)

    def exhausted(self, *, request: bool = True, body: bool = True) -> str | None:
        """Names a budget that has no room for one more request, or one more body."""
        if request and not self.requests.has_room():
            return "requests"
        return "bodies" if body and not self.memory.has_room() else None


class Reservation:
    """What one request that needs the origin holds of the budgets. It must be released."""

    __slots__ = ("_counted", "_resources", "_stale_body")

    def __init__(self, resources: Resources) -> None:
        self._resources = resources
        self._counted = False
        self._stale_body = 0

    def take(self, *, fetches: bool, stale_body: int = 0) -> str | None:
        """Count the request, once, and the stale body that it holds while it fetches.

        Returns the name of a budget that has no room, and then counts nothing more.
        """
        resources = self._resources
        if budget := resources.exhausted(request=not self._counted, body=fetches):
            return budget
        if not self._counted:
            self._counted = True
            resources.requests.add(1)
        if fetches and stale_body:
            resources.memory.add(stale_body - self._stale_body)
            self._stale_body = stale_body
        return None

    def release(self) -> None:
        if self._counted:
            self._resources.requests.add(-1)
        if self._stale_body:
            self._resources.memory.add(-self._stale_body)


class Budgets:
    def __init__(self, metrics: Metrics) -> None:
        self.clock = LoopClock()
        self._requests, self._disk = Budget(Cell()), Budget(Cell())
        self._memory = Budget(metrics.body_memory_bytes.labels())
        self._client_rate = OriginRateLimit()
        self._resources: dict[str, Resources] = {}

    def reconfigure(self, settings: Settings) -> Mapping[str, Resources]:
        shared = len(settings.publishers) > 1
        self._requests.resize(settings.clients.origin_request_limit, shared)
        self._memory.resize(settings.clients.max_body_memory, shared)
        self._disk.resize(max(DISK_LIMIT, settings.cache.object_size_limit * 5 // 4), shared)
        self._client_rate.configure(settings.clients)
        known = self._resources
        self._resources = {name: known.get(name) or self._new() for name in settings.publishers}
        for name, each in settings.publishers.items():
            # The other half of the connections is kept for the requests that clients wait for.
            most = max(each.proxy.max_connections * len(each.origins) // 2, 1)
            self._resources[name].background.budget.resize(most, False)
        return self._resources

    def _new(self) -> Resources:
        requests, memory, disk = Share(self._requests), Share(self._memory), Share(self._disk)
        background = Share(Budget(Cell()))
        return Resources(self.clock, requests, memory, disk, background, self._client_rate)
