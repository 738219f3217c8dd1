"""A connection to an origin, with or without TLS. It carries one transaction at a time."""

import asyncio
import contextlib
import errno
import os
import socket
import ssl
from time import monotonic
from typing import Protocol, cast

from tenure.origin.read_buffer import LARGEST_READ, SMALLEST_READ, ReadBuffer
from tenure.tls import TlsSession

_FLUSH_SECONDS = 5.0


class Receiver(Protocol):
    def plan_read(self, most: int) -> int:
        """Return the size of the next read from the socket, which is `most` or less."""

    def receive(self, data: bytes) -> None: ...

    def lose(self, error: Exception | None) -> None:
        """No more bytes will come. `error` is None only if the origin closed cleanly."""


class OriginConnection(asyncio.BufferedProtocol):
    __slots__ = (
        "_buffer",
        "_finished_writing",
        "_handshake",
        "_paused",
        "_receiver",
        "_tls",
        "_writable",
        "address",
        "idle_since",
        "loop",
        "open",
        "reused",
        "transport",
    )

    transport: asyncio.Transport

    def __init__(self, address: str, tls: TlsSession | None, buffer: ReadBuffer) -> None:
        self.address = address
        self.loop = asyncio.get_running_loop()
        self._receiver: Receiver | None = None
        self.open = True
        self.reused = self._paused = False
        self.idle_since = 0.0
        self._tls = tls
        self._buffer = buffer
        self._handshake: asyncio.Future[None] | None = None
        self._writable: asyncio.Event | None = None
        self._finished_writing = False

    def set_receiver(self, receiver: Receiver | None) -> None:
        """Bytes that arrive while there is no receiver close the connection."""
        self._receiver = receiver

    def mark_idle(self) -> None:
        """Note that it has carried a whole response, and is being kept for another request."""
        self.reused = True
        self.idle_since = monotonic()

    async def start_tls(self) -> None:
        """Establish TLS, if the origin has it. Raises `OSError`, or its subclass `ssl.SSLError`."""
        if self._tls is None:
            return
        if not self.open:
            raise self._tls.error or ConnectionResetError("it closed before the TLS handshake")
        handshake = self._handshake = self.loop.create_future()
        self._receive(b"")
        await handshake

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def get_buffer(self, sizehint: int) -> memoryview:
        buffer, receiver = self._buffer, self._receiver
        size = SMALLEST_READ if receiver is None else receiver.plan_read(buffer.read_size)
        return buffer.view if size == LARGEST_READ else buffer.view[:size]

    def buffer_updated(self, nbytes: int) -> None:
        self._receive(self._buffer.take(nbytes))

    def eof_received(self) -> None:
        if self._tls is not None:  # RFC 9112 section 9.8
            self._lose(ConnectionAbortedError("it closed without TLS's close_notify"))
        else:
            self._lose(None if self._receiver is None else self._hidden_reset())

    def connection_lost(self, exc: Exception | None) -> None:
        if exc is not None:
            self._read_what_is_left()
        self._lose(exc or ConnectionAbortedError("the connection was given up"))
        self.set_paused(False)

    def pause_writing(self) -> None:
        self._writable = asyncio.Event()

    def resume_writing(self) -> None:
        writable, self._writable = self._writable, None
        if writable is not None:
            writable.set()

    def set_paused(self, paused: bool) -> None:
        """Stop or resume reading. A connection that is closing never counts as paused."""
        closing = self.transport.is_closing()
        if paused == self._paused or (paused and closing):
            return
        self._paused = paused
        self._buffer.count_paused(1 if paused else -1)
        if paused:
            self.transport.pause_reading()
        elif not closing:
            self.transport.resume_reading()

    def send(self, data: bytes) -> None:
        try:
            self._write(data if self._tls is None else self._tls.encrypt(data))
        except ssl.SSLError:
            self.abort()

    async def drain(self) -> None:
        if self._writable is not None:
            await self._writable.wait()

    def write_eof(self) -> None:
        """Say that no more will be sent. The origin may go on sending."""
        if self._tls is not None:
            self._write(self._tls.close_notify())
        elif not self.transport.is_closing():
            self.transport.write_eof()
        self._finished_writing = True

    def abort(self) -> None:
        self.open = False
        self.transport.abort()

    def close(self) -> None:
        """Close once the written bytes have been sent, or after a few seconds at most."""
        self.open = False
        if self._tls is not None:
            self.write_eof()
        self.transport.close()
        if self.transport.get_write_buffer_size():
            self.loop.call_later(_FLUSH_SECONDS, self.transport.abort)

    def _write(self, data: bytes) -> None:
        if not (self._finished_writing or self.transport.is_closing()):
            self.transport.write(data)

    def _receive(self, data: bytes) -> None:
        if self._tls is not None:
            self._decrypt(self._tls, data)
        elif self._receiver is None:
            self.abort()  # These bytes would be taken for the next request's response.
        else:
            self._receiver.receive(data)

    def _decrypt(self, tls: TlsSession, data: bytes) -> None:
        data = tls.decrypt(data)
        if output := tls.output():
            self._write(output)
        if over := tls.ended or tls.error is not None:
            self.open = False  # The response may end here, and the connection must not be kept.
        if self._handshake is not None and tls.established:
            self._end_handshake(None)
        if data and self._receiver is None:
            self.abort()
        elif data and self._receiver is not None:
            self._receiver.receive(data)
        if over:
            self._lose(tls.error)
            self.close()

    def _end_handshake(self, error: Exception | None) -> None:
        handshake, self._handshake = self._handshake, None
        if handshake is None or handshake.done():
            return
        if error is None:
            handshake.set_result(None)
        else:
            handshake.set_exception(error)

    def _lose(self, error: Exception | None) -> None:
        self.open = False
        if self._handshake is not None:
            self._end_handshake(error or ConnectionAbortedError("it ended the TLS handshake"))
        receiver, self._receiver = self._receiver, None
        if receiver is not None:
            receiver.lose(error)
        self.resume_writing()

    def _hidden_reset(self) -> OSError | None:
        """Older versions of libuv report a reset as a clean end if it comes with the last bytes."""
        try:
            handle = self.transport.get_extra_info("socket")
            code = handle.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
        except OSError as error:
            return error
        # EPIPE stands for a reset that came after the origin's own clean end.
        return None if code in (0, errno.EPIPE) else OSError(code, os.strerror(code))

    def _read_what_is_left(self) -> None:
        """Read a response that is still in the socket after a write has failed.

        An origin may refuse an upload and close at once, so that our next write fails. The
        transport then stops reading, but its socket is open until `connection_lost` returns.
        """
        with contextlib.suppress(OSError):
            number = self.transport.get_extra_info("socket").fileno()
            self.open = False
            while self._receiver is not None and (data := os.read(number, LARGEST_READ)):
                self._receive(data)
