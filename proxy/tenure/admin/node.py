"""What the admin port asks of the whole node, which may be one worker or several."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from tenure.metrics.snapshots import Snapshot


@dataclass(frozen=True, slots=True)
class ReloadReport:
    problem: str | None = None
    """Why the reload was refused. If there is a problem, nothing has changed."""
    changed: list[str] = field(default_factory=list)
    needs_restart: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


class Rates(NamedTuple):
    """One publisher's traffic, in requests a second."""

    requests: float
    lookups: float
    """Requests that the cache could have answered."""
    hits: float


@dataclass(frozen=True, slots=True)
class Activity:
    """One worker's recent traffic and its view of the origins, by publisher."""

    rates: dict[str, Rates]
    origins: dict[str, list[tuple[str, bool]]]


@dataclass(frozen=True, slots=True)
class NodeActivity:
    workers: list[Activity]
    last_reload: ReloadReport | None


@dataclass(frozen=True, slots=True)
class Node:
    metrics: Callable[[], Awaitable[Snapshot]]
    activity: Callable[[], Awaitable[NodeActivity]]
    reload: Callable[[], Awaitable[ReloadReport]]
