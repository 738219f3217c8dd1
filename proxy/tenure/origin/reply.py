"""The reply that a fetch from an origin returns, and the error that it raises."""

from typing import Protocol

from tenure.origin.receive_buffer import ReceiveBuffer
from tenure.rules.faults import OriginFault
from tenure.rules.messages import Response

_STATUSES = {OriginFault.CONNECT_TIMEOUT: 504, OriginFault.TIMEOUT: 504, OriginFault.BUSY: 503}


class OriginError(Exception):
    """`reason` may be shown to clients. The message is for the operator's log."""

    def __init__(self, reason: OriginFault, message: str = "") -> None:
        super().__init__(message or reason)
        self.reason = reason
        self.status = _STATUSES.get(reason, 502)


class Tunnel(Protocol):
    """The origin's end of a connection that has switched protocols."""

    async def read(self) -> bytes:
        """Return b"" once the origin has closed. Raises `OriginError`."""

    async def write(self, data: bytes) -> None:
        """It waits while the origin is slow to read."""

    def write_eof(self) -> None: ...

    def close(self) -> None: ...


class ReplySource(Protocol):
    """The transaction that a reply's body comes from. `OriginReply` describes these members."""

    @property
    def held(self) -> int: ...

    def shrink(self) -> None: ...

    def close(self) -> None: ...


class OriginReply:
    __slots__ = ("_body", "_source", "length", "response", "tunnel")

    def __init__(
        self,
        response: Response,
        length: int | None,
        body: ReceiveBuffer,
        source: ReplySource,
        tunnel: Tunnel | None = None,
    ) -> None:
        self.response = response
        """It has Via and Date, and has no hop-by-hop fields and no Content-Length."""
        self.length = length
        """The value of Content-Length, which a response to HEAD may also have."""
        self.tunnel = tunnel
        """It is set only if the status is 101."""
        self._body = body
        self._source = source

    @property
    def held(self) -> int:
        """The bytes that its connection holds, or may still read, while nobody calls `read`."""
        return self._source.held

    def shrink(self) -> None:
        """Read as little ahead as possible from now on, because memory is short."""
        self._source.shrink()

    async def read(self) -> bytes:
        """Return more of the body, or b"" at its end. Raises `OriginError` on a cut or a stall."""
        return await self._body.read()

    def take_whole(self) -> bytes | None:
        """Return the body without waiting, if it has a stated length and all of it has arrived."""
        return self._body.take_all(self.length) if self.length else None

    def close(self) -> None:
        """Give up whatever has not arrived. It may be called more than once."""
        self._source.close()
