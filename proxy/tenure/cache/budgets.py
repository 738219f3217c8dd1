"""What a worker spends on requests that it cannot answer at once, and how publishers share it.

Nine tenths of a budget go to whoever comes first. The last tenth is for the publishers that hold
little of it, so that one publisher's hung origin or stalled clients leave room for the others.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from tenure.cache.waiting import LoopClock
from tenure.config.settings import Settings
from tenure.metrics.declarations import Metrics
from tenure.metrics.families import Cell, Counter

DISK_LIMIT = 2**30
"""For all of a worker's temporary files together, unless one object may be nearly as large."""

_RESERVE = 0.1


class Budget:
    def __init__(self, used: Cell) -> None:
        self.used = used
        self.common = self.reserve = 0.0
        self.users = 0
        """The publishers that hold some of it."""

    def resize(self, limit: int, shared: bool) -> None:
        self.reserve = limit * _RESERVE if shared else 0
        self.common = limit - self.reserve


class Share:
    """One publisher's use of a budget."""

    __slots__ = ("_budget", "used")

    def __init__(self, budget: Budget) -> None:
        self._budget = budget
        self.used = 0

    def has_room(self, amount: int = 1, part: float = 1.0) -> bool:
        """Whether `amount` more would fit if the budget were only `part` of its size."""
        budget = self._budget
        if budget.used.value + amount <= budget.common * part:
            return True
        others = budget.users - bool(self.used)
        return others > 0 and self.used + amount <= math.ceil(budget.reserve * part / others)

    def add(self, amount: int) -> None:
        """Counts it whether or not there is room. A negative amount is given back."""
        budget, before = self._budget, self.used
        self.used += amount
        budget.used.value += amount
        budget.users += bool(self.used) - bool(before)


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
    shed_requests: Counter
    background_fetches: int = 0
    most_background_fetches: int = 0
    next_disk_warning: float = 0.0

    def memory_is_short(self, amount: int = 1) -> bool:
        """Past half of the budget, bodies go to temporary files and are sent in small pieces."""
        return not self.memory.has_room(amount, part=0.5)

    def exhausted(self, *, request: bool = True, body: bool = True) -> str | None:
        """The name of a budget that has no room for one more request, or one more body."""
        if request and not self.requests.has_room():
            return "requests"
        return "bodies" if body and not self.memory.has_room() else None


class Budgets:
    def __init__(self, metrics: Metrics) -> None:
        self.clock = LoopClock()
        self._requests, self._disk = Budget(Cell()), Budget(Cell())
        self._memory = Budget(metrics.body_memory_bytes.labels())
        self._shed_requests = metrics.shed_requests
        self._resources: dict[str, Resources] = {}

    def reconfigure(self, settings: Settings) -> Mapping[str, Resources]:
        shared = len(settings.publishers) > 1
        self._requests.resize(settings.clients.origin_request_limit, shared)
        self._memory.resize(settings.clients.max_body_memory, shared)
        self._disk.resize(max(DISK_LIMIT, settings.cache.object_size_limit * 5 // 4), shared)
        known = self._resources
        self._resources = {name: known.get(name) or self._new() for name in settings.publishers}
        for name, each in settings.publishers.items():
            # The other half of the connections is kept for the requests that clients wait for.
            most = max(each.proxy.max_connections * len(each.origins) // 2, 1)
            self._resources[name].most_background_fetches = most
        return self._resources

    def _new(self) -> Resources:
        requests, memory, disk = Share(self._requests), Share(self._memory), Share(self._disk)
        return Resources(self.clock, requests, memory, disk, self._shed_requests)
