"""What a sender asks to have purged, before that is divided among publishers."""

from dataclasses import dataclass

from tenure.store.purging.patterns import Pattern
from tenure.store.purging.purges import PurgeKind


class PurgeRefusedError(Exception):
    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


@dataclass(frozen=True, slots=True)
class PurgeCommand:
    kind: PurgeKind
    values: tuple[bytes, ...] = ()
    """It holds one target or several tags. It is empty for whole publishers and for a pattern."""
    soft: bool = False
    pattern: Pattern | None = None
