"""Handles a client's socket below HTTP: the PROXY header, TLS, back-pressure and closing.

Every connection begins as HTTP/1. If ALPN or its first bytes say that it is HTTP/2, a protocol
object of that kind takes the socket over.

There is no timer for each connection. The listeners call `check` on all of them now and then.

A large body is encrypted only as fast as the client takes it. Its plaintext may be shared by many
clients, but its ciphertext would be a copy for each of them.
"""

import asyncio
import contextlib
import socket
import ssl
import struct
from collections import deque
from time import monotonic
from typing import cast

from tenure.rules.faults import ClientFault, RejectedError
from tenure.server.net.frontend import Frontend
from tenure.server.net.proxy_protocol import read_proxy_header
from tenure.server.net.trust import peer_address
from tenure.tls import RECORD_SIZE, TlsSession

SHUTDOWN_IDLE_SECONDS = 0.1
"""At shutdown, a connection that is silent for this long is assumed to have no request coming."""

IDLE_WHEN_CROWDED = 1.0

_HTTP2_OPENING = b"PRI * HTTP/2.0\r\n"
_MOST_LOAD_ANSWERED = 2
"""A 429 costs a socket and a handshake, so an address with this many times its limit gets none."""
_LINGER_SILENCE = 2.0
_LINGER_AT_MOST = 30.0
_COPY_AT_MOST = 8 * 2**10
_BATCH_AT_MOST = 20 * 2**10
_ENCRYPT_AT_ONCE = 9 * RECORD_SIZE
_RESET_ON_CLOSE, _FLUSH_ON_CLOSE = struct.pack("ii", 1, 0), struct.pack("ii", 0, 0)


class ClientTransport(asyncio.Protocol):
    __slots__ = (
        "_address_group",
        "_batched",
        "_close_is_framing",
        "_closed_at",
        "_ending",
        "_opening",
        "_over_limit",
        "_paused",
        "_plaintext",
        "_proxy_header",
        "_tls",
        "_transport",
        "_unsent",
        "_writable",
        "active_at",
        "closing",
        "frontend",
        "input_ended",
        "peer",
        "scheme",
        "trusted",
    )

    _transport: asyncio.Transport

    def __init__(self, frontend: Frontend, secure: bool) -> None:
        self.frontend = frontend
        self.scheme = b"https" if secure else b"http"
        self.peer, self.trusted = "", False
        self.active_at = monotonic()
        self.closing = self.input_ended = False
        self._tls = TlsSession(frontend.tls) if secure and frontend.tls else None
        self._proxy_header: bytearray | None = None
        self._opening: bytes | None = b""
        """The first bytes, while they do not show the protocol yet. After that it is None."""
        self._address_group: str | None = None
        """The name under which it counts toward the limit for each address, if it does."""
        self._over_limit = False
        self._writable: asyncio.Event | None = None
        """It exists only while the write buffer is full, and is set when the buffer drains."""
        self._paused = self._close_is_framing = False
        self._batched = b""
        """This plaintext waits for the end of the loop's turn, or for whatever is sent next."""
        self._plaintext: deque[memoryview] | None = None
        """The bytes that are waiting to be encrypted."""
        self._ending: tuple[bool, bool] | None = None
        """The arguments of a `close` that waits for `_plaintext`."""
        self._unsent = 0
        self._closed_at = 0.0

    def receive(self, data: bytes) -> None:
        raise NotImplementedError

    def end_input(self) -> None:
        raise NotImplementedError

    def check_progress(self, now: float) -> None:
        raise NotImplementedError

    def refuse(self, error: RejectedError) -> None:
        """Turn away a connection whose protocol has just become known."""
        self.frontend.count_fault(error.fault)
        self.close(linger=False)

    def take_over(self, old: "ClientTransport") -> None:
        """Continue the connection of `old`, which has not received a request."""
        for name in ClientTransport.__slots__:
            setattr(self, name, getattr(old, name))
        old.closing = True
        self._transport.set_protocol(self)
        self.frontend.connections.discard(old)
        self.frontend.connections.add(self)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        frontend = self.frontend
        self.peer, self.trusted = frontend.trust.of_peer(peer_address(transport))
        if self.trusted and frontend.settings.proxy_protocol:
            self._proxy_header = bytearray()
        frontend.connections.add(self)
        frontend.metrics.client_connections.inc()
        if self._proxy_header is None:
            self._count_address()

    def connection_lost(self, exc: Exception | None) -> None:
        self.closing = True
        self.frontend.connections.discard(self)
        self.frontend.metrics.client_connections.dec()
        if self._address_group is not None:
            self.frontend.connection_limit.remove(self._address_group)
        self._plaintext, self._batched = None, b""
        if self._close_is_framing:
            self._set_linger(_FLUSH_ON_CLOSE)
        self.on_drained()

    def data_received(self, data: bytes) -> None:
        if self.closing:
            self.active_at = monotonic()
        elif self._opening is not None:
            self._read_opening(self._opening, data)
        elif self._tls is None:
            self.receive(data)
        else:
            self._deliver(self._decrypt(self._tls, data))

    def eof_received(self) -> bool:
        ended, self.input_ended = self.input_ended, True
        if not (self.closing or ended):
            self.end_input()
        elif self.closing and self._plaintext is None:
            self._transport.close()
        return True

    def pause_writing(self) -> None:
        self._paused = True
        self._writable = self._writable or asyncio.Event()

    def resume_writing(self) -> None:
        self._paused = False
        if self._plaintext is None:
            self.on_drained()
        else:
            self.frontend.loop.call_soon(self._encrypt_more)

    def on_drained(self) -> None:
        """Wake the writers, because the client has read enough of what was sent."""
        self.active_at = monotonic()
        writable, self._writable = self._writable, None
        if writable is not None:
            writable.set()

    @property
    def backlog(self) -> int:
        unsent = self._transport.get_write_buffer_size()
        return unsent if self._plaintext is None else unsent + sum(map(len, self._plaintext))

    async def drain(self) -> None:
        if self._writable is not None:
            await self._writable.wait()

    def send_batched(self, head: bytes, body: bytes = b"") -> None:
        """Like `send`, but a small response leaves with those of other connections."""
        if self._batched or len(body) > _BATCH_AT_MOST or self._plaintext or self.closing:
            self.send(head, body)
        else:
            self._batched = head + body
            self.frontend.writes.add(self)

    def take_batched(self) -> bytes:
        data, self._batched = self._batched, b""
        if self._tls is None or not data:
            return data
        try:
            return self._tls.encrypt(data)
        except ssl.SSLError:  # It must not fail the rest of the batch.
            self.reset()
            return b""

    def write(self, data: bytes) -> None:
        """Send bytes as they are, below TLS."""
        if not self._transport.is_closing():
            self._transport.write(data)

    def send(self, head: bytes, body: bytes = b"") -> None:
        if self._batched:
            self.write(self.take_batched())
        if self.closing or self._transport.is_closing():
            return
        if self._tls is None:
            if len(body) <= _COPY_AT_MOST or not head:
                self._transport.write(head + body)
            else:
                self._transport.writelines((head, body))
        elif self._plaintext is not None:
            self._plaintext.extend((memoryview(head), memoryview(body)))
        elif len(body) <= _ENCRYPT_AT_ONCE:
            self._transport.write(self._tls.encrypt(head + body))
        else:
            self._plaintext = deque((memoryview(head), memoryview(body)))
            self._encrypt_more()

    def frame_by_closing(self) -> None:
        """A clean close will end this response, so make a crash send a reset instead."""
        self._close_is_framing = True
        self._set_linger(_RESET_ON_CLOSE)

    def set_reading(self, reading: bool) -> None:
        transport = self._transport
        if self.input_ended or transport.is_closing() or transport.is_reading() == reading:
            return
        if reading:
            transport.resume_reading()
        else:
            transport.pause_reading()

    def close(self, *, whole: bool = True, linger: bool = True) -> None:
        """Send what has been written, and then the end.

        To close with input unread sends a reset, which can destroy our last response. So we linger,
        and discard input until the client closes too (RFC 9112 section 9.6).
        """
        if self.closing or self._transport.is_closing():
            self.closing = True
            return
        self.closing = True
        self._closed_at = self.active_at = monotonic()
        if self._plaintext is None:
            self._send_end(whole, linger)
        else:
            self._ending = whole, linger
            self.set_reading(True)

    def reset(self) -> None:
        """End at once, in a way that the client cannot take for the end of a response."""
        if self._batched:
            self.write(self.take_batched())
        self.closing = True
        self._close_is_framing = False
        if self in self.frontend.connections:
            self._set_linger(_RESET_ON_CLOSE)
            self._transport.abort()

    def check(self, now: float) -> None:
        unsent, before = self.backlog, self._unsent
        self._unsent = unsent
        if unsent != before:
            self.active_at = self._closed_at = now
        silence = now - self.active_at
        if unsent:
            if silence > self.frontend.settings.stall_timeout:
                self.frontend.count_fault(ClientFault.TOO_SLOW)
                self.reset()
        elif not self.closing:
            self.check_progress(now)
        else:
            close_soon = self.frontend.draining or self.frontend.crowded
            timeout = SHUTDOWN_IDLE_SECONDS if close_soon else _LINGER_SILENCE
            if silence > timeout or now - self._closed_at > _LINGER_AT_MOST:
                self._transport.close()

    @property
    def can_send(self) -> bool:
        return self._tls is None or self._tls.established

    def _encrypt_more(self) -> None:
        waiting, transport = self._plaintext, self._transport
        if waiting is None or self._tls is None:
            return
        while waiting and not (self._paused or transport.is_closing()):
            piece = waiting.popleft()
            if len(piece) > _ENCRYPT_AT_ONCE:
                waiting.appendleft(piece[_ENCRYPT_AT_ONCE:])
            transport.write(self._tls.encrypt(piece[:_ENCRYPT_AT_ONCE]))
        if waiting or transport.is_closing():
            return
        self._plaintext = None
        if self._ending is not None:
            self._send_end(*self._ending)
        if not self._paused:
            self.on_drained()

    def _send_end(self, whole: bool, linger: bool) -> None:
        last = self.take_batched()
        if whole and self._tls is not None and self._tls.established:
            last += self._tls.close_notify()
        if last:
            self.write(last)
        if self.input_ended or not linger or self._transport.is_closing():
            self._transport.close()
            return
        self.set_reading(True)
        try:
            self._transport.write_eof()
        except OSError:
            self._transport.abort()

    def _set_linger(self, linger: bytes) -> None:
        with contextlib.suppress(OSError, AttributeError):  # The socket may be gone.
            handle = self._transport.get_extra_info("socket")
            handle.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)

    def _read_opening(self, opening: bytes, data: bytes) -> None:
        if self._proxy_header is not None:
            data = self._consume_proxy_header(self._proxy_header, data)
        if self.closing or not data:
            return
        if self._tls is None:
            data = opening + data
            if _HTTP2_OPENING.startswith(data):
                self._opening = data
                return
            http2 = data.startswith(_HTTP2_OPENING)
        else:
            data = self._decrypt(self._tls, data)
            if self.closing or not self._tls.established:
                return
            http2 = self._tls.protocol == "h2"
        self._opening, connection = None, self
        if http2 and self.frontend.http2 is not None:
            connection = self.frontend.http2(self.frontend)
            connection.take_over(self)
        if self._over_limit:
            message = "this address has too many connections"
            connection.refuse(RejectedError(429, ClientFault.TOO_MANY_CONNECTIONS, message))
        if not connection.closing:
            connection._deliver(data)

    def _count_address(self) -> None:
        limit = self.frontend.connection_limit
        self._address_group = limit.add(self.peer)
        load = 0.0 if self._address_group is None else limit.load(self._address_group)
        self._over_limit = load > 1
        if load > _MOST_LOAD_ANSWERED:
            self.frontend.count_fault(ClientFault.TOO_MANY_CONNECTIONS)
            self.reset()

    def _deliver(self, data: bytes) -> None:
        if data:
            self.receive(data)
        if self._tls is None or self.closing:
            return
        if not self._batched:
            self._send_tls_messages(self._tls)
        if self._tls.ended and not self.input_ended:
            self.set_reading(False)
            self.eof_received()

    def _consume_proxy_header(self, proxy_header: bytearray, data: bytes) -> bytes:
        proxy_header += data
        try:
            header = read_proxy_header(proxy_header)
        except ValueError:
            self.frontend.count_fault(ClientFault.PROXY_PROTOCOL)
            self.close(linger=False)
            return b""
        if header is None:
            return b""
        self._proxy_header = None
        if header.client is None:  # This balancer only relays bytes, so no field is trusted.
            self.trusted = False
        else:
            self.peer, self.trusted = self.frontend.trust.of_peer(header.client)
        self._count_address()
        return bytes(proxy_header[header.size :])

    def _decrypt(self, tls: TlsSession, data: bytes) -> bytes:
        data = tls.decrypt(data)
        if tls.error is not None:
            self.frontend.count_fault(ClientFault.TLS)
            self.closing, self._batched, data = True, b"", b""
        if not data:  # Otherwise a session ticket can leave with the response, which saves a write.
            self._send_tls_messages(tls)
        if self.closing:
            self._transport.close()
        return data

    def _send_tls_messages(self, tls: TlsSession) -> None:
        if output := tls.output():
            self.write(output)
