"""A transaction is one request to an origin and its response, on one connection.

The socket's callbacks drive it, so it needs a task only if there is a body to send. It needs no
timer, because the pool checks all its transactions at intervals. Time counts against the origin
only while we are waiting for it. It does not count while a client is slow to send or to read, or
while this worker is stalled.
"""

import asyncio
import contextlib
from collections import deque
from collections.abc import AsyncIterator, Callable
from email.utils import formatdate
from time import monotonic

from tenure.origin.connection import OriginConnection
from tenure.origin.heads import InvalidResponseError
from tenure.origin.origin import Origin
from tenure.origin.parsing import ResponseParser
from tenure.origin.read_buffer import SMALLEST_READ
from tenure.origin.receive_buffer import DEFAULT_LIMIT, ReceiveBuffer
from tenure.origin.reply import OriginError, OriginReply
from tenure.origin.session import Session
from tenure.rules.faults import OriginFault
from tenure.rules.forwarding import is_event_stream, may_bind_connection
from tenure.rules.messages import Fields, Request, Response

# Many origins ignore Expect. This wait is shorter than the second that clients wait for us.
_CONTINUE_SECONDS = 0.25
_FEEDS_IN_A_TURN, _SECONDS_IN_A_TURN = 8, 0.002


class Transactions:
    """Tracks one publisher's transactions, and limits their parsing in each turn of the loop.

    A flood of tiny chunks, 1xx responses or large heads then slows that publisher, and no other.
    """

    def __init__(self) -> None:
        self.active: set[Transaction] = set()
        self._deferred: deque[Transaction] = deque()
        self._scheduled = False

    def defer(self, transaction: "Transaction") -> None:
        self._deferred.append(transaction)
        self._schedule()

    def _schedule(self) -> None:
        if self._deferred and not self._scheduled:
            self._scheduled = True
            asyncio.get_running_loop().call_soon(self._run)

    def _run(self) -> None:
        deadline = monotonic() + _SECONDS_IN_A_TURN
        try:
            for _ in range(_FEEDS_IN_A_TURN):
                self._deferred.popleft().parse_more()
                if not self._deferred or monotonic() > deadline:
                    break
        finally:
            self._scheduled = False
            self._schedule()


class Transaction:
    """The caller has acquired `origin`, and this releases it. After a 101 it is also a `Tunnel`."""

    def __init__(
        self,
        origin: Origin,
        connection: OriginConnection,
        request: Request,
        on_informational: Callable[[Response], None] | None,
        transactions: Transactions,
        session: Session | None,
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
        self._transactions = transactions
        self._session = session
        self._parser = ResponseParser(
            for_head=request.method == b"HEAD", for_upgrade=b"upgrade" in request.headers
        )
        self._unparsed = b""
        self._loss: tuple[Exception | None] | None = None
        """How the connection ended. It is acted on once `_unparsed` has been parsed."""
        self._challenge: OriginReply | None = None
        """A 401 in a session's login. It is held back until the upload has finished."""
        self._reply: asyncio.Future[OriginReply] | None = None
        self._body = ReceiveBuffer(self._adjust_reading)
        self._unsent_head = b""
        self._upload: asyncio.Task[None] | None = None
        self._continue_received: asyncio.Event | None = None
        self._timeout = origin.settings.response_timeout
        self._active_at = monotonic()
        self._counts_as_busy = True
        self._paused = self._awaiting_client = self._switched = self._ended = False
        self._shrunk = False

    def send(self, head: bytes) -> asyncio.Future[OriginReply]:
        """A caller that stops waiting for the reply must call `close`."""
        reply = self._reply = self._connection.loop.create_future()
        self._transactions.active.add(self)
        self._connection.set_receiver(self)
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
            self._continue_received = asyncio.Event() if expecting else None
            self._upload = asyncio.create_task(self._send_content(body, chunked))
            # The task runs first, and sends the head along with any content that is at hand.
            self._connection.loop.call_soon(self._write, b"")
        return reply

    def check(self, now: float, stall: float) -> None:
        """`stall` is the time since the last check for which this worker was unable to read."""
        self._active_at = min(self._active_at + stall, now)
        if now - self._active_at > self._timeout and not (self._paused or self._awaiting_client):
            error = OriginError(OriginFault.TIMEOUT, f"silent for {self._timeout:g} s")
            if self._counts_as_busy:
                self._origin.note_failure(error)
            self._end(error)

    def close(self) -> None:
        if not self._ended:
            self._end(OriginError(OriginFault.CLOSED, "the request was given up"))

    @property
    def held(self) -> int:
        # Without a waiting reader, the last small read can begin just below the inbox's limit.
        to_come = 0 if self._ended or self._body.full else SMALLEST_READ * 3 // 2
        return self._body.size + len(self._unparsed) + to_come

    def shrink(self) -> None:
        self._shrunk = True

    def parse_more(self) -> None:
        data, self._unparsed = self._unparsed, b""
        if not self._ended:
            self.receive(data)
        if self._loss is not None and not self._ended:
            self.lose(*self._loss)

    # The connection's events

    def plan_read(self, most: int) -> int:
        """A read is large only if someone is waiting for it, so a slow reader holds little."""
        awaited = self._reply is not None or (self._body.awaited and not self._shrunk)
        size = most if awaited else SMALLEST_READ
        if self._challenge is None:
            self._body.set_limit(size // 2)
        return size

    def receive(self, data: bytes) -> None:
        self.answered = True
        if self._unparsed:
            self._unparsed += data
            return
        try:
            self._unparsed = self._parser.feed(data, self)
        except InvalidResponseError as error:
            self._fail(OriginError(OriginFault.INVALID, f"invalid response: {error}"))
            return
        if self._parser.complete and self._challenge is None:
            self._end(None)
            return
        if self._unparsed:
            self._transactions.defer(self)
        if self._body.full:
            self._release_challenge()
        self._adjust_reading()

    def lose(self, error: Exception | None) -> None:
        if self._unparsed:
            self._loss = (error,)
            return
        if self._parser.complete or (self._parser.ends_at_close and error is None):
            self._end(None)
            return
        self.stale = self._connection.reused and not self.answered
        cause = error or "it closed"
        self._fail(OriginError(OriginFault.CLOSED, f"its response is not whole: {cause}"))

    # The parser's events

    def on_interim(self, response: Response) -> None:
        self._active_at = monotonic()
        if response.status == 100:  # The client is sent its own 100 when its body is first read.
            if self._continue_received is not None:
                self._continue_received.set()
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
            # Streams stay open for hours, so they do not count toward the connection limit.
            self._timeout = self._origin.settings.stream_timeout
            self._stop_counting()
        if self._session is None and may_bind_connection(response.headers):
            self._parser.forbid_reuse()
        reply = OriginReply(response, length, self._body, self, self if self._switched else None)
        uploading = self._upload is not None and self.took_content
        if uploading and status == 401 and self._session is not None and self._parser.reusable:
            # The login needs the client's connection and the origin's to stay open. Both would
            # be closed if the response were delivered before the upload had finished.
            self._challenge = reply
            self._body.set_limit(DEFAULT_LIMIT)
        else:
            self._deliver(reply)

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
        if self._continue_received is not None:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._continue_received.wait(), _CONTINUE_SECONDS)
        self.took_content = self._awaiting_client = True
        try:
            async for piece in body:
                self._awaiting_client = False
                if piece:
                    await self.write(b"%x\r\n%b\r\n" % (len(piece), piece) if chunked else piece)
                self._awaiting_client = True
        except Exception as error:  # The client has failed, so `fetch` raises the client's error.
            self._upload = None
            self._end(error if self._reply else OriginError(OriginFault.CLOSED, str(error)))
            return
        self._write(b"0\r\n\r\n" if chunked else b"")
        self._upload = None
        self._awaiting_client = False
        self._release_challenge()

    def _deliver(self, reply: OriginReply) -> None:
        waiter, self._reply = self._reply, None
        if waiter is not None and not waiter.done():
            waiter.set_result(reply)

    def _release_challenge(self) -> None:
        challenge, self._challenge = self._challenge, None
        if challenge is not None:
            self._deliver(challenge)
            if self._parser.complete:
                self._end(None)

    def _write(self, data: bytes) -> None:
        data, self._unsent_head = self._unsent_head + data, b""
        self._active_at = monotonic()
        if data and not self._ended:
            self._connection.send(data)

    def _adjust_reading(self) -> None:
        self._set_paused(bool(self._unparsed) or self._body.full)

    def _set_paused(self, paused: bool) -> None:
        if paused == self._paused:
            return
        self._paused = paused
        self._active_at = monotonic()
        self._connection.set_paused(paused)

    def _fail(self, error: OriginError) -> None:
        if not (self.stale or self._switched):
            self._origin.note_failure(error)
        self._end(error)

    def _end(self, error: Exception | None) -> None:
        if self._ended:
            return
        self._ended = True
        self._transactions.active.discard(self)
        self._body.end(None if self._parser.complete else error)
        if isinstance(error, OriginError | None):
            self._release_challenge()
        if error is not None and self._reply is not None and not self._reply.done():
            self._reply.set_exception(error)
        self._release_connection(error is None)
        if self._upload is not None:
            self._upload.cancel()
        self._stop_counting()

    def _release_connection(self, whole: bool) -> None:
        connection = self._connection
        connection.set_receiver(None)
        # A session must keep its connection after a HEAD, and only its own client is at risk.
        reusable = self._parser.reusable and not (
            self._parser.body_may_follow and self._session is None
        )
        if whole and reusable and self._upload is None and connection.open:
            self._set_paused(False)
            self._origin.keep(connection, self.took_content, self._session)
        elif self._switched:
            connection.close()
        else:
            connection.abort()

    def _stop_counting(self) -> None:
        if self._counts_as_busy:
            self._counts_as_busy = False
            self._origin.release()
