"""The sources from which a body is read while it is sent to a client. Each is a `Body`.

Once a head has been sent, a body that the cache loses is finished from the origin. What the origin
sends then is checked against checksums, so a client gets the right bytes or a broken transfer.
"""

import asyncio
import contextlib
import zlib
from dataclasses import replace

from tenure.cache.budgets import Resources
from tenure.cache.fetch.spool import BrokenBodyError, LeftBehindError, Spool
from tenure.cache.request.context import RequestContext
from tenure.origin.reply import OriginError, OriginReply
from tenure.rules.conditional_requests import CONDITIONS, rewritten
from tenure.rules.messages import Fields, Response, has_credentials
from tenure.rules.negotiation import content_coding
from tenure.rules.policy import Policy
from tenure.rules.ranges import Span, parse_content_range
from tenure.rules.storing import forbidden_by_origin
from tenure.store.errors import BodyLostError, StoreUnavailableError
from tenure.store.objects import LARGEST_INLINE, StoredObject
from tenure.store.store import Store

MOST_READ_AHEAD = 8 * 2**20
"""How much of a reply that is not stored may go to a temporary file for a slow client."""

_CREDENTIALS = frozenset({b"authorization", b"cookie"})


class ReplyBody:
    """The body of an origin's reply that is not stored, read by one client."""

    def __init__(self, reply: OriginReply, resources: Resources, start: int = 0) -> None:
        self._reply = reply
        self._resources = resources
        self._start = start
        self._end = None if reply.length is None else start + reply.length
        self._piece = b""
        self._spool: Spool | None = None
        """It has the body from `_start` on, once `shrink` has been called."""
        self._spooling: asyncio.Task[None] | None = None

    @property
    def held(self) -> int:
        if self._spool is not None:
            return self._spool.unread_for_each_reader
        return len(self._piece) + self._reply.held

    def shrink(self) -> None:
        left = None if self._end is None else self._end - self._start
        if self._spool is not None:
            return
        if (left or 0) > MOST_READ_AHEAD:
            self._reply.shrink()
            return
        spool = self._spool = Spool(left, MOST_READ_AHEAD)
        spool.open(self._resources, self._reply)
        spool.join(self)
        spool.append(self._piece)
        self._piece = b""
        self._spooling = asyncio.create_task(self._read_ahead(spool))
        self._spooling.add_done_callback(lambda _: spool.release())

    async def prepare(self, offset: int) -> bool:
        return True

    async def read(self, offset: int, stop: int) -> bytes:
        if self._spool is not None:
            return await self._spool.next_piece(self, offset - self._start, stop - self._start)
        while offset >= self._start + len(self._piece):
            self._start += len(self._piece)
            self._piece = b""
            self._piece = await self._reply.read()
            if not self._piece:
                return b""
        return self._piece[offset - self._start : stop - self._start]

    def take_whole(self) -> bytes | None:
        return self._reply.take_whole()

    def is_public(self, policy: Policy) -> bool:
        return forbidden_by_origin(self._reply.response, policy) is None

    def continues(self, response: Response, length: int | None) -> bool:
        """Whether nothing in its head says that it is another version than `response`."""
        ours, theirs = response.headers, self._reply.response.headers
        if length is not None and self._end not in (None, length):
            return False
        return all(ours.get(name) == theirs.get(name) for name in (b"etag", b"last-modified"))

    def close(self) -> None:
        self._reply.close()
        if self._spool is not None and self._spooling is not None:
            self._spooling.cancel()
            self._spool.leave(self)

    async def _read_ahead(self, spool: Spool) -> None:
        with contextlib.suppress(OriginError):  # The reader then finds the spool broken.
            await spool.fill(self._reply.read)


class StoredBody:
    """A stored object's body, read one piece at a time."""

    def __init__(self, store: Store, context: RequestContext, stored: StoredObject) -> None:
        self._bodies = store.bodies
        self._context = context
        self._stored = stored
        self._piece = Span(0, stored.length if stored.inline else 0)
        self._data = stored.body
        self._from_origin: ReplyBody | None = None

    @property
    def held(self) -> int:
        return len(self._data) + (0 if self._from_origin is None else self._from_origin.held)

    def shrink(self) -> None:
        if self._from_origin is not None:
            self._from_origin.shrink()
        elif not self._stored.inline:  # The piece is read from the store again when it is needed.
            self._piece, self._data = Span(0, 0), b""

    async def prepare(self, offset: int) -> bool:
        try:
            await self._load(offset)
        except (BodyLostError, StoreUnavailableError):
            return False
        return True

    async def read(self, offset: int, stop: int) -> bytes:
        try:
            await self._load(offset)
        except (BodyLostError, StoreUnavailableError):
            start = self._bodies.piece_at(self._stored, offset).start
            self._from_origin = await self._fetch_what_is_lost(start)
            await self._load(offset)
        return self._data[offset - self._piece.start : stop - self._piece.start]

    def take_whole(self) -> bytes | None:
        return self._stored.body if self._stored.inline else None

    def close(self) -> None:
        if self._from_origin is not None:
            self._from_origin.close()

    async def _load(self, offset: int) -> None:
        if not self._piece.start <= offset < self._piece.stop:
            piece = self._bodies.piece_at(self._stored, offset)
            if self._from_origin is None:
                self._data = await self._bodies.read(self._stored, piece)
            else:
                self._data = await self._read_and_check(self._from_origin, piece)
            self._piece = piece

    async def _fetch_what_is_lost(self, start: int) -> ReplyBody:
        """The origin may give this client its own page, where the stored one was a stranger's."""
        context, stored = self._context, self._stored
        if has_credentials(context.request):
            with contextlib.suppress(BrokenBodyError):
                source = await _fetch_again(context, stored, start)
                public = source.is_public(context.policy)
                if public and source.continues(stored.response, stored.length):
                    return source
                source.close()
        return await _fetch_again(context, stored, start, without=_CREDENTIALS)

    async def _read_and_check(self, source: ReplyBody, piece: Span) -> bytes:
        data = bytearray()
        while len(data) < piece.size and (
            more := await source.read(piece.start + len(data), piece.stop)
        ):
            data += more
        if not self._bodies.is_intact(self._stored, piece, data):
            raise BrokenBodyError
        return bytes(data)


class SpooledBody:
    """A body that is still arriving from the origin, read by one of its clients."""

    def __init__(self, spool: Spool, context: RequestContext, stored: StoredObject) -> None:
        self._spool = spool
        self._context = context
        self._stored = stored
        self._sent: list[Span] = []
        self._checksum = 0
        """It covers the bytes that were sent and that the spool has not kept."""
        self._from_origin: ReplyBody | None = None
        spool.join(self)

    @property
    def held(self) -> int:
        if self._from_origin is not None:
            return self._from_origin.held
        return self._spool.unread_for_each_reader

    def shrink(self) -> None:
        if self._from_origin is not None:
            self._from_origin.shrink()

    async def prepare(self, offset: int) -> bool:
        return True

    async def read(self, offset: int, stop: int) -> bytes:
        if self._from_origin is not None:
            return await self._from_origin.read(offset, stop)
        try:
            data = await self._spool.next_piece(self, offset, stop)
        except LeftBehindError:
            return await (await self._continue_alone(offset)).read(offset, stop)
        if offset >= self._spool.kept:
            self._checksum = zlib.crc32(data, self._checksum)
        start = self._sent.pop().start if self._sent and self._sent[-1].stop == offset else offset
        self._sent.append(Span(start, offset + len(data)))
        return data

    def take_whole(self) -> bytes | None:
        spool = self._spool
        small = spool.whole and spool.joinable and spool.kept == spool.size <= LARGEST_INLINE
        return spool.kept_bytes(0, spool.size) if small else None

    def close(self) -> None:
        self._spool.leave(self)
        if self._from_origin is not None:
            self._from_origin.close()

    async def _continue_alone(self, offset: int) -> ReplyBody:
        """Fetch it again, and make sure that it has the very bytes which have been sent."""
        first = self._sent[0].start if self._sent else offset
        source = self._from_origin = await _fetch_again(self._context, self._stored, first)
        if not source.continues(self._stored.response, self._spool.length):
            raise BrokenBodyError
        spool, checksum = self._spool, 0
        for at, stop in self._sent:
            while at < stop:
                kept = at < spool.kept
                data = await source.read(at, min(stop, spool.kept) if kept else stop)
                if not data or (kept and data != spool.kept_bytes(at, len(data))):
                    raise BrokenBodyError
                if not kept:
                    checksum = zlib.crc32(data, checksum)
                at += len(data)
        if checksum != self._checksum:
            raise BrokenBodyError
        spool.leave(self)
        return source


async def _fetch_again(
    context: RequestContext,
    stored: StoredObject,
    start: int,
    without: frozenset[bytes] = frozenset(),
) -> ReplyBody:
    """Fetch the same representation again, from `start` or earlier."""
    ours = stored.response
    coding = content_coding(ours.headers.get(b"content-encoding", b""))
    added: Fields = [(b"Accept-Encoding", coding)]
    if start and ours.status == 200:
        added.append((b"Range", b"bytes=%d-" % start))
    request = rewritten(context.request, CONDITIONS | without | {b"accept-encoding"}, added)
    reply = await context.publisher.origins.fetch(replace(request, method=b"GET"))
    theirs = reply.response
    part = parse_content_range(theirs.headers.get(b"content-range"))
    if content_coding(theirs.headers.get(b"content-encoding", b"")) == coding:
        if theirs.status == ours.status:
            return ReplyBody(reply, context.publisher.resources)
        if theirs.status == 206 and part is not None and part[0].start <= start:
            return ReplyBody(reply, context.publisher.resources, part[0].start)
    reply.close()
    raise BrokenBodyError
