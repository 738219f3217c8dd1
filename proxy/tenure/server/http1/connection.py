"""The requests of one client connection, one after another.

A request is read only when the response before it has ended and the client is keeping up. Until
then its bytes wait here, and past a limit in the socket, so pipelining needs no queue. A request
that the handler can answer at once is answered inside `receive`, with no task.
"""

import asyncio
import logging
import re
from time import monotonic

from tenure.cache.exchange import ReusedResponse, WholeResponse
from tenure.origin.session import Session
from tenure.rules.faults import ClientFault, RejectedError
from tenure.rules.forwarding import hops_left, logs_in_connection
from tenure.rules.messages import Request
from tenure.server.errors import last_hop_response, rejection
from tenure.server.http1.exchange import ClientExchange
from tenure.server.http1.request_heads import (
    HeadParser,
    check_unfinished,
    head_too_large,
    partial_request,
)
from tenure.server.http1.response_heads import (
    PROTOCOL,
    encode_whole_head,
    end_of_head,
    memoise_head,
)
from tenure.server.net.frontend import Frontend
from tenure.server.net.transport import IDLE_WHEN_CROWDED, SHUTDOWN_IDLE_SECONDS, ClientTransport

_EMPTY_LINES = re.compile(rb"(?:\r\n)++")
_MOST_HELD = 64 * 2**10
_REQUESTS_IN_A_TURN = 32
# A client that has only finished sending does so at once. Later, the same signal means it has left.
_HALF_CLOSE_SECONDS = 1.0

_log = logging.getLogger(__name__)


class Http1Server:
    """What a worker's HTTP/1 connections share. The parser holds no connection's state."""

    def __init__(self, frontend: Frontend) -> None:
        self.frontend = frontend
        self.reconfigure()

    def reconfigure(self) -> None:
        self.parser = HeadParser(self.frontend.trust)


class ClientConnection(ClientTransport):
    __slots__ = (
        "_blocked",
        "_exchange",
        "_head_started",
        "_heard_at",
        "_held",
        "_server",
        "_session",
    )

    def __init__(self, server: Http1Server, secure: bool) -> None:
        super().__init__(server.frontend, secure)
        self._server = server
        self._exchange: ClientExchange | None = None
        self._held: bytearray | None = None
        """Input that is not a whole head yet, or whose turn has not come."""
        self._blocked = False
        """Whether `_held` waits for its turn, rather than for more bytes."""
        self._heard_at = self.active_at
        self._head_started: float | None = self.active_at
        self._session: Session | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        if len(self.frontend.connections) > self.frontend.settings.max_connections:
            message = "there are too many connections"
            self.refuse(RejectedError(503, ClientFault.TOO_MANY_CONNECTIONS, message))

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        if self._exchange is not None:
            self._exchange.abandon()
        if self._session is not None:
            self._session.close()

    def on_drained(self) -> None:
        super().on_drained()
        if self._blocked and self._exchange is None:
            self.frontend.loop.call_soon(self._continue)

    def receive(self, data: bytes) -> None:
        now = self._heard_at = monotonic()
        if self._exchange is not None:
            self._hold(self._exchange.receive(data))
        elif self._blocked:
            self._hold(data)
        elif self._held is None:
            self._serve_fresh_input(data, now)
        else:
            self._extend_head(self._held, data, now)

    def refuse(self, error: RejectedError) -> None:
        self._reject(error, b"")

    def end_input(self) -> None:
        if self._exchange is not None:
            self._exchange.end_input(has_left=monotonic() - self._heard_at > _HALF_CLOSE_SECONDS)
        elif not self._blocked:
            self.close()

    def check_progress(self, now: float) -> None:
        frontend, settings = self.frontend, self.frontend.settings
        if self._exchange is not None:
            self._exchange.check(now)
        elif self._head_started is not None and now - self._head_started > settings.head_timeout:
            if self._held is None:
                self.close(linger=False)
            else:
                error = RejectedError(408, ClientFault.TOO_SLOW, "the head took too long")
                self._reject(error, self._held)
        elif self._held is None:
            patience = settings.idle_timeout if self._head_started is None else float("inf")
            if frontend.draining or frontend.crowded:
                patience = SHUTDOWN_IDLE_SECONDS if frontend.draining else IDLE_WHEN_CROWDED
            if now - max(self.active_at, self._heard_at) > patience:
                self.close(linger=False)

    # These implement `Pipeline` for the exchange.

    def take_held(self) -> bytes:
        held, self._held, self._blocked = self._held, None, False
        return bytes(held) if held else b""

    def adjust_reading(self) -> None:
        backlog = self._held is not None and self._blocked and len(self._held) > _MOST_HELD
        reading = not (backlog or (self._exchange is not None and self._exchange.full))
        if reading and not self._transport.is_reading():
            self._heard_at = monotonic()  # An end of input may have been waiting all this time.
        self.set_reading(reading or self.closing)

    def note_activity(self) -> None:
        self.active_at = monotonic()

    def end_exchange(self, keep_alive: bool) -> None:
        self._exchange = None
        self.active_at = monotonic()
        if not keep_alive:
            self.close()
        elif self._blocked:
            self.frontend.loop.call_soon(self._continue)
        elif self.input_ended:
            self.close()
        else:
            self.set_reading(True)

    def _serve_fresh_input(self, data: bytes, now: float) -> None:
        """Most reads are one whole head, which need not be searched for its end."""
        request = None
        if self._writable is None and len(data) <= self.frontend.settings.max_head_size:
            try:
                request = self._server.parser.parse_known(
                    data, self.scheme, self.peer, self.trusted
                )
            except RejectedError as error:
                self._reject(error, data)
                return
        if request is None:
            self._serve(data, now)
        else:
            self.active_at, self._head_started = now, None
            self._begin(request, 0, True, now)

    def _serve(self, data: bytes, now: float) -> None:
        limit = self.frontend.settings.max_head_size
        start = served = 0
        self.active_at = now
        while start < len(data) and not self.closing:
            if self._writable is not None or served == _REQUESTS_IN_A_TURN:
                self._wait_for_turn(data[start:])
                return
            if data[start] == 0x0D and (empty := _EMPTY_LINES.match(data, start)):
                start = empty.end()  # RFC 9112 section 2.2
            end = data.find(b"\r\n\r\n", start) + 4
            if end < 4:
                self._begin_head(data[start:], now)
                return
            self._head_started = None
            head = data[start:end]
            try:
                if len(head) > limit:
                    raise head_too_large(head, limit)
                parser = self._server.parser
                self._begin(*parser.parse(head, self.scheme, self.peer, self.trusted), now)
            except RejectedError as error:
                self._reject(error, head)
            if self._exchange is not None:
                self._hold(self._exchange.receive(data[end:]))
                return
            start, served = end, served + 1

    def _begin(self, request: Request, length: int | None, keep_alive: bool, now: float) -> None:
        frontend = self.frontend
        if b"max-forwards" in request.headers and hops_left(request) == 0:
            self._answer(request, last_hop_response(request), keep_alive and length == 0, now)
            return
        if self._session is not None or b"authorization" in request.headers:
            self._bind(request)
        ready = None
        try:
            if length == 0 and request.session is None:
                ready = frontend.handler.answer_at_once(request, self._tls is None)
        except Exception:
            _log.exception("could not answer from memory")
        if ready is None:
            self._exchange = ClientExchange(self, self, request, length, keep_alive, now)
        else:
            self._answer(request, ready, keep_alive and not frontend.draining, now)

    def _bind(self, request: Request) -> None:
        """From a login by NTLM or Negotiate on, this connection's requests carry its session."""
        if self._session is not None and self._session.client != request.client:
            # A trusted proxy has put another user on this connection.
            self._session.close()
            self._session = None
        if self._session is None and logs_in_connection(request):
            self._session = Session(request.client)
        request.session = self._session

    def _answer(self, request: Request, ready: WholeResponse, keep_alive: bool, now: float) -> None:
        body = ready.body
        if keep_alive and isinstance(ready, ReusedResponse) and request.version == b"1.1":
            self.send_batched(ready.encodings.get(PROTOCOL) or memoise_head(ready), body)
        else:
            self.send_batched(encode_whole_head(ready) + end_of_head(request, keep_alive), body)
        status = ready.head.status
        self.frontend.record(request, status, len(body), ready.publisher, ready.result, now)
        if not keep_alive:
            self.close()

    def _reject(self, error: RejectedError, head: bytes | bytearray) -> None:
        self.frontend.count_fault(error.fault)
        self._held = None
        if not self.can_send:
            self.close(linger=False)
            return
        request = partial_request(head, self.scheme, self.peer)
        response = rejection(request, error.status, str(error), error.fault)
        self._answer(request, response, False, monotonic())

    def _begin_head(self, data: bytes, now: float) -> None:
        if self._head_started is None:
            self._head_started = now
        if data:
            self._held = bytearray()
            self._extend_head(self._held, data, now)

    def _extend_head(self, held: bytearray, data: bytes, now: float) -> None:
        """Look at the new bytes only, or a head sent a byte at a time would cost its square."""
        checked = len(held)
        held += data
        if held.startswith(b"\r\n") or held.find(b"\r\n\r\n", max(checked - 3, 0)) >= 0:
            self._serve(self.take_held(), now)
            return
        try:
            check_unfinished(held, checked, self.frontend.settings.max_head_size)
        except RejectedError as error:
            self._reject(error, held)

    def _hold(self, data: bytes) -> None:
        if data:
            if self._held is None:
                self._held = bytearray()
            self._held += data
            self._blocked = True
        if self._blocked or (self._exchange is not None and self._exchange.full):
            self.adjust_reading()

    def _wait_for_turn(self, data: bytes) -> None:
        self._hold(data)
        if self._writable is None:
            self.frontend.loop.call_soon(self._continue)

    def _continue(self) -> None:
        if self.closing or self._exchange is not None or self._writable or not self._blocked:
            return
        self._serve(self.take_held(), monotonic())
        self.adjust_reading()
        if not self.input_ended or self.closing:
            return
        if self._exchange is not None:
            self._exchange.end_input(has_left=False)
        elif not self._blocked:
            self.close()
