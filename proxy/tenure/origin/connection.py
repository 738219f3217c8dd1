"""A socket to an origin, which carries one call at a time."""

import asyncio
import contextlib
import socket
from typing import Protocol, cast

from tenure.origin.parsing import ResponseParser

_FLUSH_SECONDS = 5.0
_LAST_READ = 256 * 2**10


class Receiver(Protocol):
    def receive(self, data: bytes) -> None: ...

    def lose(self, error: Exception | None) -> None: ...


class OriginConnection(asyncio.Protocol):
    __slots__ = (
        "_room",
        "_spare",
        "idle_since",
        "loop",
        "open",
        "parser",
        "receiver",
        "reused",
        "transport",
    )

    transport: asyncio.Transport

    def __init__(self) -> None:
        self.loop = asyncio.get_running_loop()
        self.receiver: Receiver | None = None
        self.parser = ResponseParser()
        self.open = True
        self.reused = False
        self.idle_since = 0.0
        self._room: asyncio.Event | None = None
        self._spare: socket.socket | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        if self.receiver is None:
            self.abort()  # These bytes would be taken for the next request's response.
        else:
            self.receiver.receive(data)

    def eof_received(self) -> None:
        self.connection_lost(None)

    def connection_lost(self, exc: Exception | None) -> None:
        self.open = False
        if exc is not None and self._spare is not None:
            with contextlib.suppress(OSError):
                self.data_received(self._spare.recv(_LAST_READ, socket.MSG_DONTWAIT))
        if self.receiver is not None:
            self.receiver.lose(exc)
        self.resume_writing()

    def pause_writing(self) -> None:
        self._room = asyncio.Event()

    def resume_writing(self) -> None:
        room, self._room = self._room, None
        if room is not None:
            room.set()

    def send(self, data: bytes) -> None:
        if not self.transport.is_closing():
            self.transport.write(data)

    async def drain(self) -> None:
        if self._room is not None:
            await self._room.wait()

    def keep_last_words(self) -> None:
        """An origin may refuse an upload and close at once, so that our next write fails.

        The transport then closes without reading the refusal, but a second handle still can.
        """
        plain = self.transport.get_extra_info("sslcontext") is None
        if plain and self._spare is None and not self.transport.is_closing():
            with contextlib.suppress(OSError):
                self._spare = self.transport.get_extra_info("socket").dup()

    def detach(self) -> None:
        self.receiver = None
        if self._spare is not None:
            self._spare.close()
            self._spare = None

    def abort(self) -> None:
        self.open = False
        self.transport.abort()

    def close(self) -> None:
        """Let what has been written leave first, but do not wait for ever."""
        self.open = False
        self.transport.close()
        if self.transport.get_write_buffer_size():
            self.loop.call_later(_FLUSH_SECONDS, self.transport.abort)
