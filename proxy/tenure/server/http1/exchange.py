"""Runs the handler for one request in a task, and frames its response."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator
from typing import Protocol

from tenure.cache.exchange import ClientGoneError, WholeResponse
from tenure.metrics.declarations import NO_PUBLISHER
from tenure.origin.receive_buffer import ReceiveBuffer
from tenure.origin.reply import OriginError, Tunnel
from tenure.rules.faults import ClientFault, RejectedError
from tenure.rules.forwarding import is_event_stream
from tenure.rules.messages import Request, Response
from tenure.rules.results import Result
from tenure.server.errors import rejection
from tenure.server.http1.response_heads import encode_head, encode_whole_head, end_of_head
from tenure.server.http1.upload import Upload
from tenure.server.net.transport import ClientTransport

CLIENT_LEFT = 499
"""This status is logged, as by nginx, when the client left before there was a response."""

_log = logging.getLogger(__name__)


class Pipeline(Protocol):
    """The sequence of requests on a connection, as one of its exchanges needs it."""

    def take_held(self) -> bytes:
        """Take the input that has arrived after this exchange's request."""

    def adjust_reading(self) -> None:
        """Pause or resume reading, after the exchange has become full or has room again."""

    def note_activity(self) -> None: ...

    def end_exchange(self, keep_alive: bool) -> None: ...


class ClientExchange:
    """Implements `cache.exchange.Exchange`. Making one starts the handler."""

    def __init__(
        self,
        connection: ClientTransport,
        pipeline: Pipeline,
        request: Request,
        length: int | None,
        keep_alive: bool,
        started: float,
    ) -> None:
        frontend = connection.frontend
        self.request = request
        self.body_length = length
        self.publisher = NO_PUBLISHER
        self.result: str = Result.ERROR
        self._connection = connection
        self._pipeline = pipeline
        self._keep_alive = keep_alive
        self._started = started
        self._upload: Upload | None = None
        if length != 0:
            invite = self._invite if b"expect" in request.headers else None
            self._upload = Upload(length, frontend.settings, pipeline.adjust_reading, invite)
        self.body: AsyncIterator[bytes] | None = self._upload
        self._tunnelled: ReceiveBuffer | None = None
        self._status = self._sent = 0
        self._unsent_head = b""
        self._left: int | None = None
        self._chunked = self._bodiless = self._endless = self._ended = False
        self._task = frontend.loop.create_task(self._run())
        frontend.add_task(self._task)

    # For the handler

    def answer(self, response: WholeResponse) -> None:
        self.publisher, self.result = response.publisher, response.result
        if not self._ended:
            self._status, self._sent = response.head.status, len(response.body)
            head = encode_whole_head(response) + self._end_of_head()
            self._connection.send(head, response.body)
            self._end(self._keep_alive)

    def inform(self, response: Response) -> None:
        if self.request.version == b"1.1" and not (self._status or self._ended):
            self._connection.send(encode_head(response) + b"\r\n")

    def start(self, response: Response, length: int | None) -> None:
        if self._ended:
            return
        status = self._status = response.status
        self._bodiless = status in (204, 304) or self.request.method == b"HEAD"
        head = encode_head(response, length)
        if self._bodiless or length is not None:
            self._left = 0 if self._bodiless else length
        elif self.request.version == b"1.1":
            head += b"Transfer-Encoding: chunked\r\n"
            self._chunked = True
        else:
            self._keep_alive = False
            self._connection.frame_by_closing()
        self._endless = self._left is None and is_event_stream(response.headers)
        self._unsent_head = head + self._end_of_head()
        # The head leaves with the first content if that is at hand, and alone if it is not.
        self._connection.frontend.loop.call_soon(self._send, b"")

    async def write(self, data: bytes) -> None:
        connection = self._connection
        if self._ended or connection.closing:
            raise ClientGoneError
        if self._bodiless or not data:
            return
        if self._left is not None:
            if len(data) > self._left:
                raise ValueError("the body is longer than its stated length")
            self._left -= len(data)
        self._sent += len(data)
        self._send(b"%x\r\n%b\r\n" % (len(data), data) if self._chunked else data)
        await connection.drain()

    def finish(self) -> None:
        if self._left or not self._status:
            self._break_off()
        elif not self._ended:
            self._send(b"0\r\n\r\n" if self._chunked else b"")
            self._end(self._keep_alive)

    @property
    def backlog(self) -> int:
        return self._connection.backlog

    async def drain(self) -> None:
        await self._connection.drain()

    async def tunnel(self, response: Response, origin: Tunnel) -> None:
        connection = self._connection
        self._status, self._keep_alive, self._endless = 101, False, True
        self._send(encode_head(response) + b"Connection: Upgrade\r\nUpgrade: websocket\r\n\r\n")
        buffer = self._tunnelled = ReceiveBuffer(self._pipeline.adjust_reading)
        buffer.put(self._pipeline.take_held())
        if connection.input_ended:
            buffer.end()
        self._pipeline.adjust_reading()
        upstream = asyncio.create_task(_relay(buffer, origin))
        try:
            with contextlib.suppress(OriginError):
                while data := await origin.read():
                    await self.write(data)
            self.finish()
        finally:
            upstream.cancel()
            origin.close()

    # For the connection

    @property
    def full(self) -> bool:
        buffer = self._tunnelled if self._upload is None else self._upload.buffer
        return buffer is not None and buffer.full and not buffer.ended

    def receive(self, data: bytes) -> bytes:
        """Returns what belongs to later requests."""
        if self._tunnelled is not None:
            self._tunnelled.put(data)
            return b""
        if self._upload is None or self._upload.framing.complete:
            return data
        try:
            return self._upload.feed(data)
        except RejectedError as error:
            self._reject(error)
            return b""

    def end_input(self, has_left: bool) -> None:
        if self._tunnelled is not None:
            self._tunnelled.end()
        elif self._upload is not None and not self._upload.framing.complete:
            self._reject(RejectedError(400, ClientFault.FRAMING, "the body ended early"))
        elif has_left or self._endless:
            self.abandon()

    def check(self, now: float) -> None:
        connection, frontend = self._connection, self._connection.frontend
        silent = now - connection.active_at > frontend.settings.stall_timeout
        if self._upload is not None and self._upload.is_late(now):
            self._reject(RejectedError(408, ClientFault.TOO_SLOW, "the body took too long"))
        elif self._endless and (frontend.draining or (connection.input_ended and silent)):
            self.abandon()  # It would never finish, and its client knows to connect again.

    def abandon(self) -> None:
        if not self._ended:
            self._break_off()
            self._cancel()

    async def _run(self) -> None:
        frontend = self._connection.frontend
        try:
            await frontend.handler.handle(self)
        except ClientGoneError:
            self._break_off()
        except Exception:
            _log.exception("the handler failed on a request for %s", self.publisher or "nobody")
        finally:
            frontend.remove_task(self._task)
            del self._task  # It refers back to us, and a cycle would wait for the collector.
            if not (self._ended or self._status):
                self._send_error(500, "the proxy could not answer", "internal_error")
            self._break_off()

    def _cancel(self) -> None:
        """A task that is cancelled before it starts runs no `finally`."""
        self._task.add_done_callback(self._connection.frontend.remove_task)
        self._task.cancel()

    def _invite(self) -> None:
        self.inform(Response(100, b"Continue", []))

    def _end_of_head(self) -> bytes:
        unread = self._upload is not None and not self._upload.framing.complete
        if unread or self._connection.frontend.draining:
            self._keep_alive = False
        return end_of_head(self.request, self._keep_alive)

    def _send(self, data: bytes) -> None:
        if (data or self._unsent_head) and not self._ended:
            head, self._unsent_head = self._unsent_head, b""
            self._pipeline.note_activity()
            self._connection.send(head, data)

    def _reject(self, error: RejectedError) -> None:
        self._connection.frontend.count_fault(error.fault)
        if self._status:
            self._break_off()
        else:
            self._send_error(error.status, str(error), error.fault)
        self._cancel()

    def _send_error(self, status: int, explanation: str, detail: str) -> None:
        self._keep_alive = False
        self.answer(rejection(self.request, status, explanation, detail, self.publisher))

    def _break_off(self) -> None:
        if self._ended:
            return
        self._send(b"")
        if self._status > 101 and self._left is None and not self._chunked:
            self._connection.reset()  # Here a close is the mark of a whole body.
        else:
            self._connection.close(whole=self._left == 0 or self._status == 101)
        self._end(False)

    def _end(self, keep_alive: bool) -> None:
        self._ended = True
        if self._upload is not None:
            self._upload.buffer.end(ClientGoneError())
        status = self._status or CLIENT_LEFT
        self._connection.frontend.record(
            self.request, status, self._sent, self.publisher, self.result, self._started
        )
        self._pipeline.end_exchange(keep_alive)


async def _relay(client: ReceiveBuffer, origin: Tunnel) -> None:
    while data := await client.read():
        await origin.write(data)
    origin.write_eof()
