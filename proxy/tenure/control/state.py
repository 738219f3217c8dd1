"""Everything that the controller has worked out, in the form that workers share.

A later release may add fields with defaults (at the end, where a struct is an array) and keep the
version. Readers skip the fields that they do not know.
"""

from enum import StrEnum
from typing import Annotated

import msgspec

_VERSION = 1
_UNKNOWN_SECONDS = 1e12
_Amount = Annotated[float, msgspec.Meta(ge=0, le=1e300)]
_Factor = Annotated[float, msgspec.Meta(gt=0, le=1e300)]


class Binding(StrEnum):
    """Which bound on a publisher's share, if any, sets its price."""

    NONE = "none"
    FLOOR = "floor"
    CAP = "cap"


# Looking a member up on its enum is slow in Python 3.11, and a tick does it for every publisher.
UNBOUND, FLOOR, CAP = Binding.NONE, Binding.FLOOR, Binding.CAP


class TargetStatus(StrEnum):
    FEASIBLE = "feasible"
    TOO_LITTLE_ROOM = "too-little-room"
    TOO_MANY_FIRST_REQUESTS = "too-many-first-requests"


class PublisherState(msgspec.Struct, array_like=True, gc=False):
    """The control state of one publisher that has a guarantee."""

    binding: Binding = Binding.NONE
    own_price: _Amount = 0.0  # This is its price while a bound binds.
    multiplier: _Factor = 1.0  # Its target hit ratio multiplies α by this.
    applied_price: _Amount = 0.0
    floor: _Amount = 0.0  # Its min_share or its budget entitles it to this space.
    spare: float = 0.0  # The hard limit may take this much of its space.
    over_cap: bool = False
    departures: _Amount = 0.0  # It has lost these objects without getting a lower price yet.
    requests: _Amount = 0.0  # This and the next two are recent counts.
    hits: _Amount = 0.0
    first_requests: _Amount = 0.0
    target_status: TargetStatus = TargetStatus.FEASIBLE
    owed_hits: float = 0.0
    margin: _Amount = 0.0  # This is the headroom that goes with its floor.

    @property
    def hit_ratio(self) -> float:
        return self.hits / self.requests if self.requests else 0.0

    @property
    def is_owed_space(self) -> bool:
        return self.floor > 0 and self.spare < -self.margin

    def price(self, common_price: float) -> float:
        price = common_price * self.multiplier
        if self.binding is UNBOUND:
            return price
        return (min if self.binding is FLOOR else max)(price, self.own_price)


class TurnoverRate(msgspec.Struct, array_like=True, gc=False):
    """How fast the cache's contents are replaced.

    In one turnover, as many objects arrive as are stored.
    """

    started: float | None = None
    stepped: float = 0.0
    seconds: _Amount = 0.0  # In this much recent time, there were `turnovers` turnovers.
    turnovers: _Amount = 0.0

    @property
    def turnover_seconds(self) -> float:
        return (
            self.seconds / self.turnovers if self.seconds and self.turnovers else _UNKNOWN_SECONDS
        )


class Reuse(msgspec.Struct, array_like=True):
    """The counts that frecency learns from. New ones wait in `pending` for the next revision."""

    revised: float = 0.0
    counts: dict[int, _Amount] = {}
    epochs: list[tuple[float, float, _Amount]] = []
    """When the counted requests came: (from, until, how many), oldest first."""
    pending: dict[int, _Amount] = {}
    pending_requests: _Amount = 0.0
    turnovers: _Amount = 0.0  # These are counted since the last revision.
    turnover_rate: TurnoverRate = msgspec.field(default_factory=TurnoverRate)


class Scales(msgspec.Struct, array_like=True):
    """Each unit's factor on the price, and the evidence for its next correction."""

    factors: dict[str, _Factor] = {}
    lru_usage: dict[str, _Amount] = {}
    seconds: _Amount = 0.0
    turnovers: _Amount = 0.0


# Format 1 stores these fields under other names.
_STORED_NAMES = {
    "expired_by_repricing": "swept_out",
    "applied_price": "swept_price",
    "repricings_left": "sweeps_left",
    "turnovers_since_repricing": "turnovers_since_sweep",
    "turnover_rate": "pace",
    "publisher_states": "standings",
}


class ControllerState(msgspec.Struct, rename=_STORED_NAMES):
    version: int = _VERSION
    price: _Amount = 0.0  # The price is 0 while the cache fills, so everything is kept.
    needs_fit: bool = False
    needs_check: bool = False  # If set, check that the next repricing will not remove too much.
    drain: _Amount = 0.0
    expired_by_repricing: int = (
        0  # Repricing expired these objects, and no tick has yet seen them leave.
    )
    space: _Amount = 0.0
    objects: int = 0
    applied_price: _Amount = 0.0  # This was the price when the latest repricing began.
    repricings_left: int = 0
    turnovers_since_repricing: _Amount = 0.0
    plan_digest: int = 0
    market_price: _Amount = 0.0
    turnover_rate: TurnoverRate = msgspec.field(default_factory=TurnoverRate)
    scales: Scales = msgspec.field(default_factory=Scales)
    reuse: dict[str, Reuse] = {}  # The keys are the names of learners.
    publisher_states: dict[str, PublisherState] = {}

    def to_bytes(self) -> bytes:
        return msgspec.msgpack.encode(self)

    @classmethod
    def from_bytes(cls, data: bytes) -> "ControllerState | None":
        try:
            state = msgspec.msgpack.decode(data, type=cls)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            return None
        return state if state.version == _VERSION else None
