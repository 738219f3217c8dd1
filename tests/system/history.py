"""What has happened so far: edits, purges, deaths and disturbances."""

import contextlib
import math
import threading
import time
from collections import Counter, defaultdict
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Purge:
    """An acknowledged purge or POST. It covers every edition before `edition`."""

    kind: str
    edition: int
    node: int
    began: float
    acknowledged: float
    scheme: str | None = None
    """A cache group belongs to one scheme (RFC 9875 section 2.1)."""


@dataclass
class Disturbance:
    """A time in which something may fail.

    killed   a process of `node` was killed, so its transfers may break
    stopped  `node` takes no new requests, but must finish those that it has
    store    Redis is in trouble, so a purge may get 503
    cut off  `node` alone cannot reach Redis, so other nodes do not learn of its POSTs
    """

    kind: str
    node: int | None
    began: float
    ended: float = math.inf


@dataclass
class History:
    """Threads share it. A cause is always recorded before it can have an effect."""

    editions: Counter = field(default_factory=Counter)
    purges: dict = field(default_factory=lambda: defaultdict(list))
    disturbances: list = field(default_factory=list)
    deaths: dict = field(default_factory=dict)
    """The resource and time of each response that the origin broke off, by its serial number."""
    validators: dict = field(default_factory=dict)
    """What was first seen with each strong ETag that Tenure made."""
    answered: dict = field(default_factory=lambda: defaultdict(list))
    """The method, target and status of each response that came whole, by node."""
    warm_since: float | None = None
    """Set while every object of the still publisher is known to be stored."""
    _editing: threading.Lock = field(default_factory=threading.Lock)

    def edit(self, resource):
        with self._editing:
            self.editions[resource] += 1
            return self.editions[resource]

    @contextlib.contextmanager
    def disturbed(self, kind, node=None):
        disturbance = Disturbance(kind, node, time.monotonic())
        self.disturbances.append(disturbance)
        try:
            yield
        finally:
            disturbance.ended = time.monotonic()

    def died(self, resource, began, ended):
        deaths = list(self.deaths.values())
        return any(which == resource and began <= when <= ended for which, when in deaths)

    def during(self, kind, node, began, ended):
        """The disturbances of this kind that touched this node between two times."""
        return [
            each
            for each in self.disturbances
            if each.kind == kind
            and each.node in (None, node)
            and each.began <= ended
            and began <= each.ended
        ]
