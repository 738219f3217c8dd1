"""Encodes and decodes the record that is stored under an object's key.

An object is `O`, a soft-purge flag, a CRC-32 of the rest, the lengths of the URL and the head, then
the URL, the head (MessagePack) and the body if it fits one chunk. Lua reads the URL and sets the
flag at their fixed offsets, and the flag stands outside the checksum for that reason.

A URL with variants holds `V` instead, then for each variant the end of its id and its name.
"""

import struct
import zlib

import msgspec

from tenure.rules.memo import bounded_memo
from tenure.rules.messages import Fields, Response
from tenure.store.errors import UNREADABLE
from tenure.store.objects import CHUNK_SIZE, StoredObject, Variants

STAMP_LENGTH = 6
"""A stamp is the start of a record: its kind, its flag and its checksum."""

_PREAMBLE = struct.Struct(">ccIII")
_LENGTHS = struct.Struct(">II")
_VARIANT = struct.Struct(">12sI")


class _Head(msgspec.Struct, array_like=True):
    """A later release may append fields with defaults: each release reads the other's records."""

    publisher: str
    class_name: str
    scheme: bytes
    variant: bytes
    status: int
    reason: bytes
    fields: Fields
    request_time: float
    response_time: float
    length: int
    checksums: tuple[int, ...]
    tags: tuple[bytes, ...]
    fetch_seconds: float
    version: bytes
    sequence: int = 0
    esi: bytes = b""


_encode_head = msgspec.msgpack.Encoder().encode
_decode_head = msgspec.msgpack.Decoder(_Head).decode


def encode(stored: StoredObject) -> bytes:
    response = stored.response
    head = _encode_head(
        _Head(
            stored.publisher,
            stored.class_name,
            stored.scheme,
            stored.variant,
            response.status,
            response.reason,
            response.fields,
            stored.request_time,
            stored.response_time,
            stored.length,
            stored.checksums,
            stored.tags,
            stored.fetch_seconds,
            stored.version,
            stored.sequence,
            stored.esi,
        )
    )
    described = _LENGTHS.pack(len(stored.url), len(head)) + stored.url + head
    body = stored.body if stored.inline else b""
    checksum = zlib.crc32(body, zlib.crc32(described))
    flag = b"1" if stored.soft_purged else b"0"
    return b"".join((b"O", flag, checksum.to_bytes(4, "big"), described, body))


def decode(data: bytes) -> StoredObject | Variants | None:
    """Return None if `data` is not a whole, intact record."""
    try:
        return _decode_variants(data) if data[:1] == b"V" else _decode_object(data)
    except (struct.error, *UNREADABLE):
        return None


def decode_response(start: bytes) -> Response | None:
    """Read the response from a record that is cut off after its head, or return None."""
    try:
        *_, url_length, _ = _PREAMBLE.unpack_from(start)
        head = _decode_head(start[_PREAMBLE.size + url_length :])
    except (struct.error, *UNREADABLE):
        return None
    return Response(head.status, head.reason, head.fields)


def _decode_object(data: bytes) -> StoredObject | None:
    kind, flag, checksum, url_length, head_length = _PREAMBLE.unpack_from(data)
    if kind != b"O" or zlib.crc32(memoryview(data)[STAMP_LENGTH:]) != checksum:
        return None
    head_start = _PREAMBLE.size + url_length
    body_start = head_start + head_length
    head, response = _read_head(data[head_start:body_start])
    body = data[body_start:]
    if head.length > CHUNK_SIZE:
        whole = len(head.checksums) == -(-head.length // CHUNK_SIZE)
    else:
        whole = len(body) == head.length
    if not whole:
        return None
    # The arguments are positional, because keywords would double the cost of this call.
    return StoredObject(
        head.publisher,
        head.class_name,
        head.scheme,
        data[_PREAMBLE.size : head_start],
        head.variant,
        response,
        head.request_time,
        head.response_time,
        head.length,
        body,
        head.checksums,
        head.tags,
        head.fetch_seconds,
        head.version,
        flag != b"0",
        data[:STAMP_LENGTH],
        head.sequence,
        False,
        head.esi,
    )


@bounded_memo(entries=1024, longest=2048)
def _read_head(packed: bytes) -> tuple[_Head, Response]:
    head = _decode_head(packed)
    return head, Response(head.status, head.reason, head.fields)


def _decode_variants(data: bytes) -> Variants | None:
    names = []
    position = 1
    while position < len(data):
        _, length = _VARIANT.unpack_from(data, position)
        position += _VARIANT.size + length
        names.append(data[position - length : position])
    return Variants(tuple(names)) if names and position == len(data) else None
