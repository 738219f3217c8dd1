"""The API's answers. The OpenAPI description is made from these, docstrings and all."""

from typing import Literal

from msgspec import Struct

from tenure.config.fleet_overrides import Value
from tenure.control.guarantee_checks import GuaranteeKind, Outcome


class Error(Struct):
    error: str


class Purged(Struct):
    purged: int


class Health(Struct):
    alive: bool


class Readiness(Struct):
    ready: bool
    store: bool


class Reloaded(Struct):
    """`changed` and `needs_restart` name keys. Those that need a restart keep their old values."""

    changed: list[str]
    needs_restart: list[str]
    warnings: list[str]


class Override(Struct):
    """`configured` is the value without it. `ignored` says why it does not fit the config."""

    section: str
    name: str
    key: str
    value: Value
    configured: Value
    time: str
    by: str
    ignored: str | None


class Overrides(Struct):
    overrides: list[Override]
    warnings: list[str]


class GuaranteeStatus(Struct):
    """`wanted` and `actual` are shares or hit ratios. A budget wants the share that it buys."""

    kind: GuaranteeKind
    value: float
    wanted: float
    actual: float
    outcome: Outcome


class OriginStatus(Struct):
    """`up` counts the node's workers that take it for healthy."""

    url: str
    up: int


class PublisherStatus(Struct, rename={"class_name": "class"}):
    """`rate` and `hit_ratio` are this node's, over 30 seconds. `share` is of the target."""

    name: str
    class_name: str
    rate: float
    hit_ratio: float | None
    bytes: int
    objects: int
    share: float
    alpha: float
    guarantees: list[GuaranteeStatus]
    origins: list[OriginStatus]
    overridden: list[str]


class ClassStatus(Struct):
    name: str
    utility: str
    weight: float
    overridden: list[str]


class History(Struct):
    """Up to ten minutes, as columns. `publishers` has the occupancy of the largest."""

    time: list[float]
    alpha: list[float]
    target: list[float]
    occupancy: list[int]
    publishers: dict[str, list[int]]


class Status(Struct, omit_defaults=True):
    """Space is in `unit`. With a publisher's token, `only` names it, and the rest is left out."""

    only: str | None
    alpha: float
    unit: Literal["bytes", "objects"]
    capacity: int
    target: float
    occupancy: int
    market_price: float
    rate: float
    hit_ratio: float | None
    store: bool
    workers: int
    publishers: list[PublisherStatus]
    classes: list[ClassStatus]
    overrides: list[Override]
    warnings: list[str]
    history: History | None = None
