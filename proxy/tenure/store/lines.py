"""The ledger's lines, as Python reads and writes them."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import msgspec

from tenure.store.errors import UNREADABLE
from tenure.store.objects import StoredObject


class Terms(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """What repricing needs to know of an object besides its size. Lua never looks inside."""

    class_name: str = ""
    """Empty for the publisher's own class, whichever that is by then."""
    fetch_seconds: float = 0.0
    keep_until: float | None = None


@dataclass(slots=True)
class Line:
    id: bytes
    history: bytes
    """The controller's record, or empty."""
    size: int = 0
    publisher: str = ""
    version: bytes = b""
    """Empty if the object is not stored, and then only `history` means anything."""
    packed_terms: bytes = b""
    deadline: float = 0.0

    @property
    def terms(self) -> Terms:
        try:
            return _decode_terms(self.packed_terms)
        except UNREADABLE:
            return Terms()


@dataclass(slots=True)
class Placement:
    """An object that is to be stored."""

    stored: StoredObject
    record: bytes
    terms: Terms
    sequence: int
    """Of the claim under which it was fetched."""
    history: bytes = b""
    deadline: float = 0.0

    @property
    def size(self) -> int:
        return len(self.record) + (self.stored.length if self.stored.chunked else 0)

    def line(self) -> Line:
        stored, terms = self.stored, msgspec.msgpack.encode(self.terms)
        return Line(
            stored.id,
            self.history,
            self.size,
            stored.publisher,
            stored.version,
            terms,
            self.deadline,
        )


class Rebooked(IntEnum):
    BOOKED = 0
    CONFLICT = 1
    """Another worker wrote first. Nothing was changed."""
    ABSENT = 2
    """The history was written; the object is not stored."""
    EXPIRED = 3


_decode_terms = msgspec.msgpack.Decoder(Terms).decode
_CELLS_PER_LINE = 7


def parse_lines(cells: list[Any]) -> list[Line]:
    """Read the flat reply that `describe` in books.lua builds."""
    rows = zip(*[iter(cells)] * _CELLS_PER_LINE, strict=True)
    return [
        Line(id, history, size, publisher.decode(), version, terms, float(deadline))
        if version
        else Line(id, history)
        for id, history, size, publisher, version, terms, deadline in rows
    ]
