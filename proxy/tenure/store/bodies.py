"""Reads and writes the bodies of stored objects, wherever they are kept.

Callers deal in pieces at byte offsets. How a body is cut up and where the pieces are is known only
here, so another place for bodies needs no change to the cache.
"""

import asyncio
import zlib
from typing import Protocol

from tenure.rules.ranges import Span
from tenure.store.errors import BodyLostError
from tenure.store.keys import shard_of
from tenure.store.ledger.ledger import Ledger
from tenure.store.objects import CHUNK_SIZE, StoredObject
from tenure.store.scripts import Script

_PUT_CHUNK = Script("put_chunk", grows=True)
_UNFINISHED_BODY_MILLISECONDS = 15_000
# Each writer holds a piece in memory, and a connection that lookups could use.
_WRITERS_AT_ONCE = 8


class BodySource(Protocol):
    """A whole body that is about to be stored outside its record."""

    async def read(self, offset: int, size: int) -> bytes: ...


class BodyStore:
    """Any coroutine may raise `StoreUnavailableError`. A read may raise `BodyLostError`."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._writers = asyncio.Semaphore(_WRITERS_AT_ONCE)
        self._keys = ledger.shards.keys
        self._execute = ledger.shards.redis.execute

    @staticmethod
    def piece_at(stored: StoredObject, offset: int) -> Span:
        """The part of the body that is read and checked together with this offset."""
        start = offset - offset % CHUNK_SIZE
        return Span(start, min(start + CHUNK_SIZE, stored.length))

    @staticmethod
    def is_intact(stored: StoredObject, piece: Span, data: bytes | bytearray) -> bool:
        """Whether these are the very bytes that were stored, wherever they came from."""
        return zlib.crc32(data) == stored.checksums[piece.start // CHUNK_SIZE]

    async def read(self, stored: StoredObject, piece: Span) -> bytes:
        """Return one piece. If it is lost or damaged, the whole object is removed."""
        if stored.in_memory:
            return stored.body[piece.start : piece.stop]
        key = self._keys.body(stored.id, stored.version)
        data: bytes | None = (await self._execute([("HGET", key, piece.start // CHUNK_SIZE)]))[0]
        if data is None or not self.is_intact(stored, piece, data):
            await self._ledger.discard(stored.id, stored.version)
            raise BodyLostError
        return data

    async def read_whole(self, stored: StoredObject) -> bytes:
        return b"".join([await self.read(stored, piece) for piece in self._pieces(stored)])

    async def write(self, stored: StoredObject, source: BodySource) -> None:
        """Write the body and set its checksums. Lookups find it only once its record is stored."""
        prefix, name = self._keys.shards[shard_of(stored.id)], stored.id + stored.version
        checksums = []
        async with self._writers:
            for index, piece in enumerate(self._pieces(stored)):
                data = await source.read(piece.start, piece.size)
                checksums.append(zlib.crc32(data))
                command = _PUT_CHUNK(prefix, name, index, data, _UNFINISHED_BODY_MILLISECONDS)
                await self._execute([command])
        stored.checksums = tuple(checksums)

    async def delete(self, stored: StoredObject) -> None:
        await self._execute([("UNLINK", self._keys.body(stored.id, stored.version))])

    def _pieces(self, stored: StoredObject) -> list[Span]:
        return [self.piece_at(stored, start) for start in range(0, stored.length, CHUNK_SIZE)]
