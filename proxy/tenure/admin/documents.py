"""The API's responses. The OpenAPI description is made from these types and their docstrings."""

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
    """An overridden key.

    `configured` is its value in the config. `ignored` says why the override does not fit the
    config.
    """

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
    """`wanted` and `actual` are shares or hit ratios.

    For a budget, `wanted` is the share it buys.
    """

    kind: GuaranteeKind
    value: float
    wanted: float
    actual: float
    outcome: Outcome


class OriginStatus(Struct):
    """`up` is the number of the node's workers that consider the origin healthy."""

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
    """The last ten minutes, as columns.

    `publishers` has the occupancy of the largest publishers.
    """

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
