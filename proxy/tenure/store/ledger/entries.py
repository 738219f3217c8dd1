"""The ledger's entries, as Python reads and writes them."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import msgspec

from tenure.store.errors import UNREADABLE
from tenure.store.objects import LABEL_LENGTH, StoredObject


class PricingInputs(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """What repricing needs to know of an object besides its size. Lua does not decode it."""

    class_name: str = ""
    """The class that a rule chose. If it is empty, the publisher's current class applies."""
    fetch_seconds: float = 0.0
    keep_until: float | None = None


@dataclass(slots=True)
class LedgerEntry:
    id: bytes
    history: bytes
    """The request history as the controller packed it. It is empty for an unknown object."""
    size: int = 0
    publisher: str = ""
    version: bytes = b""
    """The body's version. If it is empty, the object is not stored and only `history` is valid."""
    packed_pricing: bytes = b""
    deadline: float = 0.0
    tag_count: int = 0

    @property
    def pricing(self) -> PricingInputs:
        try:
            return _decode_pricing(self.packed_pricing)
        except UNREADABLE:
            return PricingInputs()


@dataclass(slots=True)
class Placement:
    """An object that is to be stored."""

    stored: StoredObject
    record: bytes
    pricing: PricingInputs
    sequence: int
    """The sequence number of the lock under which the object was fetched."""
    history: bytes = b""
    deadline: float = 0.0
    variants_just_hit: Sequence[bytes] = ()
    """The ids of its URL's variants whose latest hits are not in their histories yet."""

    @property
    def size(self) -> int:
        return len(self.record) + (0 if self.stored.inline else self.stored.length)

    def entry(self) -> LedgerEntry:
        stored, pricing = self.stored, msgspec.msgpack.encode(self.pricing)
        return LedgerEntry(
            stored.id,
            self.history,
            self.size,
            stored.publisher,
            stored.version,
            pricing,
            self.deadline,
            len(stored.tags),
        )


class UpdateResult(IntEnum):
    UPDATED = 0
    CONFLICT = 1
    """Another worker wrote first. Nothing was changed."""
    ABSENT = 2
    """The history was written; the object is not stored."""
    EXPIRED = 3


class _PackedEntry(msgspec.Struct, array_like=True, gc=False):
    """An entry as ledger.lua packs it.

    Lua packs all bytes as text, so binary fields are read raw.
    """

    size: int
    publisher: str
    version: msgspec.Raw
    chunks: int
    labels: msgspec.Raw
    pricing: msgspec.Raw
    history: msgspec.Raw


_decode_pricing = msgspec.msgpack.Decoder(PricingInputs).decode
_decode_entry = msgspec.msgpack.Decoder(_PackedEntry).decode
# This maps the first byte of a MessagePack string to the offset of its content.
_CONTENT_START = {**dict.fromkeys(range(0xA0, 0xC0), 1), 0xD9: 2, 0xDA: 3, 0xDB: 5}

Score = bytes | float | None


def parse_entry(id: bytes, packed: bytes | None, deadline: Score) -> LedgerEntry | None:
    """Return None for a missing or damaged entry. The repricing scan removes damaged ones."""
    if packed is None:
        return None
    try:
        entry = _decode_entry(packed)
        version, pricing, history = bytes(entry.version), bytes(entry.pricing), bytes(entry.history)
        return LedgerEntry(
            id,
            history[_CONTENT_START[history[0]] :],
            entry.size,
            entry.publisher,
            version[_CONTENT_START[version[0]] :],
            pricing[_CONTENT_START[pricing[0]] :],
            float(deadline or 0),
            len(entry.labels) // LABEL_LENGTH,
        )
    except (*UNREADABLE, KeyError):
        return None


def parse_entries(
    ids: Sequence[bytes], packed: Sequence[bytes | None], deadlines: Sequence[Score]
) -> list[LedgerEntry]:
    return list(filter(None, map(parse_entry, ids, packed, deadlines)))
