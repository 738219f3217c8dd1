"""Gives a request's body to a handler piece by piece, and times a slow sender."""

from collections.abc import Callable
from time import monotonic
from typing import Self

from tenure.cache.budgets import Metered
from tenure.config.server import ClientSettings
from tenure.origin.receive_buffer import ReceiveBuffer
from tenure.server.http1.framing import ChunkedBody, CountedBody, too_large

SLOWEST_BYTES_PER_SECOND = 100
"""A slower upload times out, because it holds a connection to the origin while it lasts."""


class Upload(Metered):
    def __init__(
        self,
        length: int | None,
        settings: ClientSettings,
        on_room: Callable[[], None],
        on_first_read: Callable[[], None] | None,
    ) -> None:
        limit = settings.max_body_size
        if (length or 0) > limit:
            raise too_large(limit)
        self.buffer = ReceiveBuffer(on_room)
        self.framing = ChunkedBody(limit) if length is None else CountedBody(length)
        self._on_first_read = on_first_read
        self._time_left = self._stall_timeout = settings.stall_timeout
        self._deadline: float | None = None

    def feed(self, data: bytes) -> bytes:
        """Returns what follows the body. Raises `RejectedError`."""
        content, rest = self.framing.feed(data)
        self.buffer.put(content)
        self._hold(self._held + len(content))
        if self.framing.complete:
            self.buffer.end()
        return rest

    def is_late(self, now: float) -> bool:
        return self._deadline is not None and now > self._deadline and not self.buffer.ended

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> bytes:
        on_first_read, self._on_first_read = self._on_first_read, None
        if on_first_read is not None and not self.buffer.ended:
            on_first_read()
        deadline = self._deadline = monotonic() + self._time_left
        try:
            data = await self.buffer.read()
        finally:
            self._deadline = None
        self._hold(0)
        if not data:
            raise StopAsyncIteration
        earned = len(data) / SLOWEST_BYTES_PER_SECOND
        self._time_left = min(deadline - monotonic() + earned, self._stall_timeout)
        return data
