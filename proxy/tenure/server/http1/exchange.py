"""Frames the body and the response of one HTTP/1 request."""

import asyncio
import contextlib
from typing import Protocol

from tenure.cache.exchange import ClientGoneError, WholeResponse
from tenure.origin.receive_buffer import DEFAULT_LIMIT, ReceiveBuffer
from tenure.origin.reply import OriginError, Tunnel
from tenure.rules.faults import ClientFault, RejectedError
from tenure.rules.messages import Request, Response
from tenure.server.exchange import BaseExchange
from tenure.server.http1.framing import ChunkedBody, CountedBody
from tenure.server.http1.response_heads import encode_head, encode_whole_head, end_of_head
from tenure.server.net.transport import ClientTransport


class Pipeline(Protocol):
    """The sequence of requests on a connection, as one of its exchanges needs it."""

    def take_held(self) -> bytes:
        """Take the input that has arrived after this exchange's request."""

    def adjust_reading(self) -> None:
        """Pause or resume reading, after the exchange has become full or has room again."""

    def note_activity(self) -> None: ...

    def end_exchange(self, keep_alive: bool) -> None: ...


class ClientExchange(BaseExchange):
    uncounted_backlog = 64 * 2**10

    def __init__(
        self,
        connection: ClientTransport,
        pipeline: Pipeline,
        request: Request,
        length: int | None,
        keep_alive: bool,
        started: float,
    ) -> None:
        super().__init__(connection.frontend, request, length, started)
        self._connection = connection
        self._pipeline = pipeline
        self._keep_alive = keep_alive
        self._framing: ChunkedBody | CountedBody | None = None
        """It exists until all of the request's body has arrived."""
        if length is None:
            self._framing = ChunkedBody(connection.frontend.settings.max_body_size)
        elif length:
            self._framing = CountedBody(length)
        self._tunnelled: ReceiveBuffer | None = None
        self._unsent_head = b""
        self._chunked = False

    # For the handler

    def inform(self, response: Response) -> None:
        if self.request.version == b"1.1" and not (self._status or self._ended):
            self._connection.send(encode_head(response) + b"\r\n")

    async def write(self, data: bytes) -> None:
        connection = self._connection
        if connection.closing:
            raise ClientGoneError
        if self._count_content(data):
            self._send(b"%x\r\n%b\r\n" % (len(data), data) if self._chunked else data)
            await connection.drain()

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
        if self._upload is None or self._framing is None:
            return data
        try:
            content, rest = self._framing.feed(data)
            self._upload.put(content, self._framing.complete)
        except RejectedError as error:
            self._reject(error)
            return b""
        if self._framing.complete:
            self._framing = None
        return rest

    def end_input(self, has_left: bool) -> None:
        if self._tunnelled is not None:
            self._tunnelled.end()
        elif self._framing is not None:
            self._reject(RejectedError(400, ClientFault.FRAMING, "the body ended early"))
        elif has_left or self._endless:
            self.abandon()

    def check(self, now: float) -> None:
        super().check(now)
        connection = self._connection
        silent = now - connection.active_at > self._frontend.settings.stall_timeout
        if self._endless and connection.input_ended and silent:
            self.abandon()

    # For `BaseExchange`

    def _send_whole(self, response: WholeResponse) -> None:
        head = encode_whole_head(response) + self._end_of_head()
        self._connection.send_batched(head, response.body)

    def _send_head(self, response: Response, length: int | None) -> None:
        head = encode_head(response, length)
        if self._left is None and self.request.version == b"1.1":
            head += b"Transfer-Encoding: chunked\r\n"
            self._chunked = True
        elif self._left is None:
            self._keep_alive = False
            self._connection.frame_by_closing()
        self._unsent_head = head + self._end_of_head()
        # The head leaves with the first content if that is at hand, and alone if it is not.
        self._frontend.loop.call_soon(self._send, b"")

    def _send_end(self) -> None:
        self._send(b"0\r\n\r\n" if self._chunked else b"")

    def _send_break(self) -> None:
        self._keep_alive = False
        self._send(b"")
        if self._status > 101 and self._left is None and not self._chunked:
            self._connection.reset()  # Here a close is the mark of a whole body.
        else:
            self._connection.close(whole=self._left == 0 or self._status == 101)

    def _send_error(self, status: int, explanation: str, detail: str) -> None:
        self._keep_alive = False
        super()._send_error(status, explanation, detail)

    def _on_upload_read(self, size: int) -> None:
        if size >= DEFAULT_LIMIT:
            self._pipeline.adjust_reading()

    def _on_end(self) -> None:
        self._pipeline.end_exchange(self._keep_alive)

    def _end_of_head(self) -> bytes:
        if self._framing is not None or self._frontend.draining:
            self._keep_alive = False
        return end_of_head(self.request, self._keep_alive)

    def _send(self, data: bytes) -> None:
        if (data or self._unsent_head) and not self._ended:
            head, self._unsent_head = self._unsent_head, b""
            self._pipeline.note_activity()
            self._connection.send(head, data)


async def _relay(client: ReceiveBuffer, origin: Tunnel) -> None:
    while data := await client.read():
        await origin.write(data)
    origin.write_eof()
