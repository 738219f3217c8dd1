"""Buffers the bytes that a socket's callbacks receive, until one task reads them."""

import asyncio
from collections.abc import Callable

DEFAULT_LIMIT = 128 * 2**10


class ReceiveBuffer:
    """`on_room` is called when a full inbox is emptied, so that the socket can be read again."""

    __slots__ = ("_error", "_limit", "_on_room", "_pieces", "_waiter", "ended", "size")

    def __init__(self, on_room: Callable[[], None]) -> None:
        self._on_room: Callable[[], None] | None = on_room
        self._pieces: list[bytes] = []
        self.size = 0
        self._limit = DEFAULT_LIMIT
        self._waiter: asyncio.Future[None] | None = None
        self._error: Exception | None = None
        self.ended = False

    @property
    def full(self) -> bool:
        return self.size >= self._limit

    @property
    def awaited(self) -> bool:
        """Whether the reader has taken everything and is waiting for more."""
        return self._waiter is not None

    def set_limit(self, limit: int) -> None:
        """Set the size at which it is full. Call this only while the socket is being read."""
        self._limit = limit

    def put(self, data: bytes) -> None:
        if data and not self.ended:
            self._pieces.append(data)
            self.size += len(data)
            self._wake()

    def end(self, error: Exception | None = None) -> None:
        """The reader gets the buffered bytes, then the end or the error. Only one call counts."""
        if not self.ended:
            self.ended = True
            self._error = error
            self._on_room = None
            self._wake()

    def take_all(self, size: int) -> bytes | None:
        """Return all the bytes, if the stream has ended cleanly and there are exactly `size`."""
        if not self.ended or self._error is not None or self.size != size:
            return None
        data, self._pieces, self.size = b"".join(self._pieces), [], 0
        return data

    async def read(self) -> bytes:
        """Return all that has arrived, or b"" at a clean end."""
        while not self._pieces:
            if self._error is not None:
                raise self._error
            if self.ended:
                return b""
            self._waiter = asyncio.get_running_loop().create_future()
            await self._waiter
        data = b"".join(self._pieces)
        self._pieces.clear()
        self.size = 0
        if len(data) >= self._limit and self._on_room is not None:
            self._on_room()
        return data

    def _wake(self) -> None:
        waiter, self._waiter = self._waiter, None
        if waiter is not None and not waiter.done():
            waiter.set_result(None)
