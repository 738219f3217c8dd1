"""Carries the body and the response of one request on an HTTP/2 stream."""

from tenure.cache.exchange import WholeResponse
from tenure.origin.reply import Tunnel
from tenure.rules.faults import ClientFault, RejectedError
from tenure.rules.messages import Request, Response
from tenure.server.errors import overloaded
from tenure.server.exchange import BaseExchange
from tenure.server.http2.open_streams import WRITE_AHEAD, OpenStreams
from tenure.server.http2.response_heads import encode_head, encode_whole_head
from tenure.server.http2.session import ErrorCode
from tenure.server.http2.stream import Stream

_LONG_BODY = 64 * 2**10
_MOST_STALLED_WITHOUT_MEMORY = 256 * 2**10


class StreamExchange(BaseExchange):
    uncounted_backlog = 2 * 2**10
    """It is small, because one connection may have a hundred of these."""

    def __init__(
        self,
        streams: OpenStreams,
        stream: Stream,
        request: Request,
        length: int | None,
        started: float,
    ) -> None:
        super().__init__(streams.frontend, request, length, started)
        self._streams = streams
        self._session = streams.session
        self._stream = stream
        self._unacknowledged = 0

    # For the handler

    def answer(self, response: WholeResponse) -> None:
        # Streams let one client that reads nothing hold a hundred whole bodies.
        if (
            len(response.body) > self.uncounted_backlog
            and self.request.method == b"GET"
            and self._frontend.out_of_body_memory
            and self._streams.stalled_content() > _MOST_STALLED_WITHOUT_MEMORY
        ):
            self._frontend.count_fault(ClientFault.HTTP2_LIMIT)
            response = overloaded(self.request, response.publisher)
        super().answer(response)

    def inform(self, response: Response) -> None:
        if not (self._status or self._ended):
            self._session.inform(self._stream.id, encode_head(response))
            self._streams.send_soon(self._stream)

    async def write(self, data: bytes) -> None:
        if self._count_content(data):
            self._session.write(self._stream.id, data, False)
            self._streams.send_soon(self._stream)
            while self.backlog > WRITE_AHEAD:
                await self._stream.wait()

    @property
    def backlog(self) -> int:
        return self._session.queued(self._stream.id) if self._stream.open else 0

    async def drain(self) -> None:
        while self.backlog > self.uncounted_backlog:
            await self._stream.wait()

    async def tunnel(self, response: Response, origin: Tunnel) -> None:
        origin.close()
        raise ValueError("an HTTP/2 request cannot ask for an upgrade")

    # For the connection

    def receive(self, data: bytes, last: bool) -> None:
        self._unacknowledged += len(data)
        upload = self._upload
        if upload is None:
            return
        if last and not (data or upload.received or self._running):
            # Some clients end even a GET with an empty frame, and content would bypass the cache.
            self.body, self.body_length = None, 0
        try:
            upload.put(data, last or upload.received + len(data) == self.body_length)
        except RejectedError as error:
            self._reject(error)

    # For `BaseExchange`

    def _send_whole(self, response: WholeResponse) -> None:
        if len(response.body) > _LONG_BODY:
            self._session.interleave(self._stream.id)
        self._session.respond(self._stream.id, encode_whole_head(response), response.body)

    def _send_head(self, response: Response, length: int | None) -> None:
        if self._left is None or self._left > _LONG_BODY:
            self._session.interleave(self._stream.id)
        self._session.start(self._stream.id, encode_head(response, length))
        self._streams.send_soon(self._stream)

    def _send_end(self) -> None:
        self._session.write(self._stream.id, b"", True)

    def _send_break(self) -> None:
        self._streams.break_off(self._stream, ErrorCode.INTERNAL_ERROR)

    def _invite(self) -> None:
        super()._invite()
        self._streams.widen(self._stream)

    def _on_upload_read(self, size: int) -> None:
        self._unacknowledged -= size
        self._session.acknowledge(self._stream.id, size)
        self._streams.send_soon(self._stream)

    def _on_end(self) -> None:
        self._stream.exchange = None
        if self._unacknowledged:
            self._session.acknowledge(self._stream.id, self._unacknowledged)
        self._streams.send_soon(self._stream)
