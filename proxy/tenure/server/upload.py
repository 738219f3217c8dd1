"""Gives a request's body to a handler piece by piece, and times a slow sender."""

from collections.abc import Callable
from time import monotonic
from typing import Self

from tenure.cache.budgets import Metered
from tenure.cache.exchange import ClientGoneError
from tenure.config.server import ClientSettings
from tenure.origin.receive_buffer import ReceiveBuffer
from tenure.server.request_checks import body_too_large

SLOWEST_BYTES_PER_SECOND = 100
"""A slower upload times out, because it holds a connection to the origin while it lasts."""


class Upload(Metered):
    def __init__(
        self,
        length: int | None,
        settings: ClientSettings,
        on_first_read: Callable[[], None],
        on_read: Callable[[int], None],
    ) -> None:
        """`on_read` is told how many bytes the handler has taken. Raises `RejectedError`."""
        self._limit = settings.max_body_size
        if (length or 0) > self._limit:
            raise body_too_large(self._limit)
        self.buffer = ReceiveBuffer(lambda: None)
        self.received = 0
        self._on_first_read: Callable[[], None] | None = on_first_read
        self._on_read: Callable[[int], None] | None = on_read
        self._time_left = self._stall_timeout = settings.stall_timeout
        self._deadline: float | None = None

    def put(self, content: bytes, last: bool) -> None:
        """Raises `RejectedError`."""
        self.received += len(content)
        if self.received > self._limit:
            raise body_too_large(self._limit)
        self.buffer.put(content)
        self._hold(self._held + len(content))
        if last:
            self.buffer.end()

    def close(self) -> None:
        """The callbacks refer to the exchange, and a cycle would wait for the collector."""
        self.buffer.end(ClientGoneError())
        self._on_first_read = self._on_read = None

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
        if self._on_read is not None:
            self._on_read(len(data))
        if not data:
            raise StopAsyncIteration
        earned = len(data) / SLOWEST_BYTES_PER_SECOND
        self._time_left = min(deadline - monotonic() + earned, self._stall_timeout)
        return data
