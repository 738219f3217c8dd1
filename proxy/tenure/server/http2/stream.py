"""What a connection keeps of a stream that could not be finished within one read."""

import asyncio
from typing import Protocol

from tenure.server.http2.session import ErrorCode


class Receiver(Protocol):
    """The exchange of a stream, as the connection needs it."""

    def receive(self, data: bytes, last: bool) -> None: ...

    def check(self, now: float) -> None: ...

    def abandon(self) -> None: ...


class Stream:
    __slots__ = (
        "_waiter",
        "active_at",
        "exchange",
        "head_size",
        "id",
        "open",
        "receiving",
        "reset",
        "unsent",
        "widened",
    )

    def __init__(self, id: int, receiving: bool, now: float) -> None:
        self.id = id
        self.open = True
        self.receiving = receiving
        """Whether the client has yet to end its request."""
        self.exchange: Receiver | None = None
        """It is None once all of the response has been given to the session."""
        self.reset: ErrorCode | None = None
        """If set, the stream is reset after the next write."""
        self.head_size = 0
        self.widened = False
        """Whether it has been given a large window for its upload."""
        self.unsent = 0
        """The content that was waiting for the client when the connection last looked."""
        self.active_at = now
        self._waiter: asyncio.Future[None] | None = None

    async def wait(self) -> None:
        """Wait for `wake`."""
        if self._waiter is None or self._waiter.done():
            self._waiter = asyncio.get_running_loop().create_future()
        await self._waiter

    def wake(self) -> None:
        if self._waiter is not None and not self._waiter.done():
            self._waiter.set_result(None)
