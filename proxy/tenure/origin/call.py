"""One request and its response, on one connection.

The socket's callbacks drive a call, so that it needs no task unless there is a body to send, and no
timer: the pool looks at every call now and then. Time counts against the origin only while we are
waiting for it, and not while a client is slow to send or to read.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable
from email.utils import formatdate
from time import monotonic

from tenure.origin.connection import OriginConnection
from tenure.origin.inbox import Inbox
from tenure.origin.origin import Origin
from tenure.origin.parsing import InvalidResponseError
from tenure.origin.reply import OriginError, OriginReply
from tenure.rules.faults import OriginFault
from tenure.rules.forwarding import is_event_stream
from tenure.rules.messages import Fields, Request, Response

# Many origins ignore Expect. Shorter than the second after which clients stop waiting for us.
_CONTINUE_SECONDS = 0.25


class Call:
    """It takes over one of the origin's `busy`. After a 101 it is the reply's tunnel."""

    def __init__(
        self,
        origin: Origin,
        connection: OriginConnection,
        request: Request,
        on_informational: Callable[[Response], None] | None,
        calls: set["Call"],
    ) -> None:
        self.answered = False
        """Whether any byte of a response has come."""
        self.took_content = False
        """Whether any of the request's body has been read, so that it cannot be sent again."""
        self.stale = False
        """Whether the origin closed a kept connection as we used it, which is no fault."""
        self._origin = origin
        self._connection = connection
        self._on_informational = on_informational
        self._calls = calls
        self._parser = connection.parser
        self._parser.begin(
            self, for_head=request.method == b"HEAD", for_upgrade=b"upgrade" in request.headers
        )
        self._reply: asyncio.Future[OriginReply] | None = None
        self._body = Inbox(self._resume)
        self._unsent_head = b""
        self._upload: asyncio.Task[None] | None = None
        self._go_ahead: asyncio.Event | None = None
        self._timeout = origin.settings.response_timeout
        self._active_at = monotonic()
        self._counts_as_busy = True
        self._paused = self._awaiting_client = self._switched = self._ended = False

    def send(self, head: bytes) -> asyncio.Future[OriginReply]:
        """Whoever stops waiting for the reply must call `close`."""
        reply = self._reply = self._connection.loop.create_future()
        self._calls.add(self)
        self._connection.receiver = self
        if not self._connection.open:
            self.lose(ConnectionAbortedError("it closed before the request was sent"))
        elif head:
            self._connection.send(head)
        return reply

    def send_with_content(
        self, head: bytes, body: AsyncIterator[bytes], *, chunked: bool, expecting: bool
    ) -> asyncio.Future[OriginReply]:
        reply = self.send(b"")
        if not self._ended:
            self._unsent_head = head
            self._go_ahead = asyncio.Event() if expecting else None
            self._upload = asyncio.create_task(self._send_content(body, chunked))
            # The task runs first, and sends the head along with any content that is at hand.
            self._connection.loop.call_soon(self._write, b"")
        return reply

    def check(self, now: float) -> None:
        if now - self._active_at > self._timeout and not (self._paused or self._awaiting_client):
            error = OriginError(OriginFault.TIMEOUT, f"silent for {self._timeout:g} s")
            if self._counts_as_busy:
                self._origin.note_failure(error)
            self._end(error)

    def close(self) -> None:
        if not self._ended:
            self._end(OriginError(OriginFault.CLOSED, "the call was given up"))

    # The connection's events

    def receive(self, data: bytes) -> None:
        self.answered = True
        try:
            self._parser.feed(data)
        except InvalidResponseError as error:
            self._fail(OriginError(OriginFault.INVALID, f"invalid response: {error}"))
            return
        if self._parser.complete:
            self._end(None)
        elif self._body.full and self._connection.open:
            self._paused = True
            self._connection.transport.pause_reading()

    def lose(self, error: Exception | None) -> None:
        if self._parser.ends_at_close and error is None:
            self._end(None)
            return
        self.stale = self._connection.reused and not self.answered
        cause = error or "it closed"
        self._fail(OriginError(OriginFault.CLOSED, f"its response is not whole: {cause}"))

    # The parser's events

    def on_interim(self, response: Response) -> None:
        self._active_at = monotonic()
        if response.status == 100:  # The client gets its own when its body is first read.
            if self._go_ahead is not None:
                self._go_ahead.set()
        elif self._on_informational is not None:
            self._on_informational(response)

    def on_head(self, status: int, reason: bytes, fields: Fields, length: int | None) -> None:
        self._active_at = monotonic()
        self._origin.note_response(status)
        response = Response(status, reason, fields)
        if b"date" not in response.headers:  # RFC 9110 section 6.6.1
            date = formatdate(usegmt=True).encode()
            response = Response(status, reason, [*fields, (b"Date", date)])
        self._switched = status == 101
        if self._switched or (length is None and is_event_stream(response.headers)):
            # These stay open for hours, and would leave no room for other requests.
            self._timeout = self._origin.settings.stream_timeout
            self._stop_counting()
        reply, self._reply = self._reply, None
        if reply is not None and not reply.done():
            tunnel = self if self._switched else None
            reply.set_result(OriginReply(response, length, self._body, self.close, tunnel))

    def on_content(self, data: bytes) -> None:
        self._active_at = monotonic()
        self._body.put(data)

    # The tunnel

    async def read(self) -> bytes:
        return await self._body.read()

    async def write(self, data: bytes) -> None:
        self._write(data)
        await self._connection.drain()

    def write_eof(self) -> None:
        self._connection.write_eof()

    async def _send_content(self, body: AsyncIterator[bytes], chunked: bool) -> None:
        if self._go_ahead is not None:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._go_ahead.wait(), _CONTINUE_SECONDS)
        self.took_content = self._awaiting_client = True
        try:
            async for piece in body:
                self._awaiting_client = False
                if piece:
                    await self.write(b"%x\r\n%b\r\n" % (len(piece), piece) if chunked else piece)
                self._awaiting_client = True
        except Exception as error:  # The client's fault, which the caller of `fetch` gets back.
            self._upload = None
            self._end(error if self._reply else OriginError(OriginFault.CLOSED, str(error)))
            return
        self._write(b"0\r\n\r\n" if chunked else b"")
        self._upload = None
        self._awaiting_client = False

    def _write(self, data: bytes) -> None:
        data, self._unsent_head = self._unsent_head + data, b""
        self._active_at = monotonic()
        if data and not self._ended:
            self._connection.send(data)

    def _resume(self) -> None:
        if self._paused:
            self._paused = False
            self._active_at = monotonic()
            if not self._connection.transport.is_closing():
                self._connection.transport.resume_reading()

    def _fail(self, error: OriginError) -> None:
        if not (self.stale or self._switched):
            self._origin.note_failure(error)
        self._end(error)

    def _end(self, error: Exception | None) -> None:
        if self._ended:
            return
        self._ended = True
        self._calls.discard(self)
        self._body.end(error)
        if error is not None and self._reply is not None and not self._reply.done():
            self._reply.set_exception(error)
        self._hand_back_connection(error is None)
        if self._upload is not None:
            self._upload.cancel()
        self._parser.release(for_good=not self._connection.open)
        self._stop_counting()

    def _hand_back_connection(self, whole: bool) -> None:
        connection = self._connection
        connection.receiver = None
        if whole and self._parser.reusable and self._upload is None and connection.open:
            self._resume()
            self._origin.keep(connection, self.took_content)
        elif self._switched:
            connection.close()
        else:
            connection.abort()

    def _stop_counting(self) -> None:
        if self._counts_as_busy:
            self._counts_as_busy = False
            self._origin.release()
