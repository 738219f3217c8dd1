"""The places that a body is read from while it is sent to a client.

Once a head has been sent, a body that the cache loses is finished from the origin. What the origin
sends then is checked against checksums, so a client gets the right bytes or a broken transfer.
"""

import zlib
from dataclasses import replace
from typing import Protocol

from tenure.cache.spool import BrokenBodyError, LeftBehindError, Spool
from tenure.cache.visit import Visit
from tenure.origin.reply import OriginReply
from tenure.rules.messages import Fields
from tenure.rules.negotiation import content_coding
from tenure.rules.ranges import parse_content_range
from tenure.rules.validation import CONDITIONS, rewritten
from tenure.store.errors import BodyLostError, StoreUnavailableError
from tenure.store.objects import CHUNK_SIZE, StoredObject
from tenure.store.store import Store


class Body(Protocol):
    async def read(self, offset: int, stop: int) -> bytes:
        """Some bytes from `offset`, and none at the body's end. Offsets only go up."""

    def take_whole(self) -> bytes | None:
        """In place of `read`: all of a body that is small and needs no waiting."""

    def close(self) -> None: ...


class ReplyBody:
    """An origin's reply, read by one client."""

    def __init__(self, reply: OriginReply, start: int = 0) -> None:
        self._reply = reply
        self._start = start
        self._piece = b""

    async def read(self, offset: int, stop: int) -> bytes:
        while offset >= self._start + len(self._piece):
            self._start += len(self._piece)
            self._piece = await self._reply.read()
            if not self._piece:
                return b""
        return self._piece[offset - self._start : stop - self._start]

    def take_whole(self) -> bytes | None:
        return self._reply.take_whole()

    def close(self) -> None:
        self._reply.close()


class StoredBody:
    def __init__(self, store: Store, visit: Visit, stored: StoredObject) -> None:
        self._store = store
        self._visit = visit
        self._stored = stored
        self._index = -1 if stored.chunked else 0
        self._chunk = stored.body
        self._from_origin: ReplyBody | None = None

    async def load(self, offset: int) -> None:
        """Raises the store's errors. Call it before the head is sent, while a miss is possible."""
        index = offset // CHUNK_SIZE
        if index == self._index:
            return
        if self._stored.at_hand:
            self._chunk = self._stored.body[index * CHUNK_SIZE : (index + 1) * CHUNK_SIZE]
        else:
            self._chunk = await self._store.read_chunk(self._stored, index)
        self._index = index

    async def read(self, offset: int, stop: int) -> bytes:
        index = offset // CHUNK_SIZE
        if self._from_origin is None:
            try:
                await self.load(offset)
            except (BodyLostError, StoreUnavailableError):
                self._from_origin = await _fetch_again(
                    self._visit, self._stored, index * CHUNK_SIZE
                )
        if self._from_origin is not None and index != self._index:
            self._chunk = await self._checked_chunk(self._from_origin, index)
            self._index = index
        start = index * CHUNK_SIZE
        return self._chunk[offset - start : stop - start]

    def take_whole(self) -> bytes | None:
        return None if self._stored.chunked else self._stored.body

    def close(self) -> None:
        if self._from_origin is not None:
            self._from_origin.close()

    async def _checked_chunk(self, source: ReplyBody, index: int) -> bytes:
        start = index * CHUNK_SIZE
        stop = min(start + CHUNK_SIZE, self._stored.length)
        chunk = bytearray()
        while start + len(chunk) < stop and (data := await source.read(start + len(chunk), stop)):
            chunk += data
        if zlib.crc32(chunk) != self._stored.checksums[index]:
            raise BrokenBodyError
        return bytes(chunk)


class SpooledBody:
    def __init__(self, spool: Spool, visit: Visit, stored: StoredObject) -> None:
        self._spool = spool
        self._visit = visit
        self._stored = stored
        self._checksum = 0
        self._from_origin: ReplyBody | None = None
        spool.join(self)

    async def read(self, offset: int, stop: int) -> bytes:
        if self._from_origin is not None:
            return await self._from_origin.read(offset, stop)
        try:
            data = await self._spool.next_piece(self, offset, stop)
        except LeftBehindError:
            self._from_origin = await _fetch_again(self._visit, self._stored, 0)
            await self._check_start(self._from_origin, offset)
            return await self._from_origin.read(offset, stop)
        if self._spool.length is None:
            self._checksum = zlib.crc32(data, self._checksum)
        return data

    def take_whole(self) -> bytes | None:
        spool = self._spool
        small = spool.whole and spool.joinable and spool.size <= CHUNK_SIZE
        return spool.kept_bytes(0, spool.size) if small else None

    def close(self) -> None:
        self._spool.leave(self)
        if self._from_origin is not None:
            self._from_origin.close()

    async def _check_start(self, source: ReplyBody, sent: int) -> None:
        offset = checksum = 0
        while offset < sent and (data := await source.read(offset, sent)):
            checksum = zlib.crc32(data, checksum)
            offset += len(data)
        if offset != sent or checksum != self._checksum:
            raise BrokenBodyError


async def _fetch_again(visit: Visit, stored: StoredObject, start: int) -> ReplyBody:
    """The same representation, from `start` or earlier."""
    ours = stored.response
    coding = content_coding(ours.headers.get(b"content-encoding", b""))
    added: Fields = [(b"Accept-Encoding", coding)]
    if start and ours.status == 200:
        added.append((b"Range", b"bytes=%d-" % start))
    request = rewritten(visit.request, CONDITIONS | {b"accept-encoding"}, added)
    reply = await visit.publisher.origins.fetch(replace(request, method=b"GET"))
    theirs = reply.response
    part = parse_content_range(theirs.headers.get(b"content-range"))
    if content_coding(theirs.headers.get(b"content-encoding", b"")) == coding:
        if theirs.status == ours.status:
            return ReplyBody(reply)
        if theirs.status == 206 and part is not None and part[0].start <= start:
            return ReplyBody(reply, part[0].start)
    reply.close()
    raise BrokenBodyError
