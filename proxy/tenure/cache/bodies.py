"""A body as it is read for one client, and the kinds of it that the body filters share."""

from abc import ABC, abstractmethod
from typing import Protocol

from tenure.cache.fetch.spool import PIECE, BrokenBodyError
from tenure.store.objects import LARGEST_INLINE


class Body(Protocol):
    """It may be closed more than once."""

    @property
    def held(self) -> int:
        """The memory that it holds for this client alone while the client does not read."""

    def shrink(self) -> None:
        """Hold as little as possible, because the client is slow and memory is short."""

    async def prepare(self, offset: int) -> bool:
        """Called before the head is sent. Returns False if the bytes at `offset` are lost."""

    async def read(self, offset: int, stop: int) -> bytes:
        """Returns some bytes from `offset`, or none at the body's end. Offsets only go up."""

    def take_whole(self) -> bytes | None:
        """Returns all of a body that is small and needs no waiting, in place of `read`."""

    def close(self) -> None: ...


async def read_on(body: Body, offset: int, length: int | None, most: int = 2 * PIECE) -> bytes:
    """Returns the next bytes, or none at the end. Raises if the body is short of its `length`."""
    if offset == length:
        return b""
    stop = offset + most
    data = await body.read(offset, stop if length is None else min(stop, length))
    if not data and length is not None:
        raise BrokenBodyError
    return data


class MemoryBody:
    """A body that is in memory, or whose start is. It does not close `rest`."""

    def __init__(self, data: bytes, rest: Body | None = None, *, shared: bool = False) -> None:
        """A `shared` body is counted by the hot tier."""
        self._data = data
        self._rest = rest
        self._held = 0 if shared else len(data)

    @property
    def held(self) -> int:
        return self._held + (0 if self._rest is None else self._rest.held)

    def shrink(self) -> None:
        if self._rest is not None:
            self._rest.shrink()

    async def prepare(self, offset: int) -> bool:
        return True

    async def read(self, offset: int, stop: int) -> bytes:
        if self._rest is not None and offset >= len(self._data):
            return await self._rest.read(offset, stop)
        return self._data[offset : min(stop, offset + 2 * PIECE)]

    def take_whole(self) -> bytes | None:
        return self._data if self._rest is None and len(self._data) <= LARGEST_INLINE else None

    def close(self) -> None:
        pass


class SequentialBody(ABC):
    """A body that is made while it is read. It has no known length, so nobody skips a part."""

    _piece = b""
    _start = 0

    @property
    def held(self) -> int:
        return len(self._piece)

    async def read(self, offset: int, stop: int) -> bytes:
        if offset == self._start + len(self._piece):
            self._start, self._piece = offset, b""
            self._piece = await self._next_piece()
        return self._piece[offset - self._start : stop - self._start]

    def take_whole(self) -> bytes | None:
        return None

    @abstractmethod
    async def _next_piece(self) -> bytes:
        """Returns no bytes only at the end."""
