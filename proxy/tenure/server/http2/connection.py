"""The requests of one client connection, side by side.

A request that the handler can answer at once is answered inside `receive`, with no task, and all
the responses to one read leave in one write. Only a stream that outlasts its read gets a `Stream`.

A connection is retired in two steps (RFC 9113 section 6.8). The first GOAWAY asks for no new
streams. The answer to a PING proves that it has arrived, and the second names the last stream.
"""

import logging
from time import monotonic

from tenure.cache.exchange import WholeResponse
from tenure.rules.faults import ClientFault, RejectedError
from tenure.rules.forwarding import hops_left, logs_in_connection
from tenure.rules.messages import Request, size_of
from tenure.server.errors import last_hop_response, rejection
from tenure.server.http2.exchange import StreamExchange
from tenure.server.http2.open_streams import OpenStreams
from tenure.server.http2.request_heads import HeadReader, body_length
from tenure.server.http2.response_heads import encode_whole_head
from tenure.server.http2.session import (
    OUTPUT_AT_ONCE,
    ConnectionClosed,
    DataReceived,
    ErrorCode,
    Event,
    PingAcknowledged,
    RequestReceived,
    Session,
    SessionError,
    StreamClosed,
    StreamReset,
    TrailersReceived,
    fault_of,
)
from tenure.server.http2.stream import Stream
from tenure.server.net.frontend import Frontend
from tenure.server.net.transport import IDLE_WHEN_CROWDED, ClientTransport

_INPUT_AT_ONCE = 16 * 2**10
"""A few bytes can stand for a large head, so this limits what is decoded before it is handled."""
_MOST_INPUT_WHILE_BLOCKED = 2**20
_MOST_QUEUED_HITS = 160 * 2**10
"""Past this, a hit is left to the handler's task, which counts it in the budgets."""
_LARGEST_HEADS_AT_ONCE = 16
_PING_SECONDS = 1.0

_Ended = tuple[RequestReceived, Request]
_Answered = tuple[int, Request, WholeResponse]

_log = logging.getLogger(__name__)


class Http2Connection(ClientTransport):
    __slots__ = (
        "_blocked_input",
        "_encoded",
        "_flush_due",
        "_last_stream",
        "_reader",
        "_refusal",
        "_retired",
        "_retiring_since",
        "_session",
        "_streams",
    )

    def __init__(self, frontend: Frontend) -> None:
        super().__init__(frontend, secure=False)
        self._session = Session(frontend.settings.max_head_size)
        self._streams = OpenStreams(frontend, self._session, self._flush_soon)
        self._last_stream = self._blocked_input = 0
        self._encoded = 0
        """The bytes received since the read in which the last request ended, with that read."""
        self._flush_due = self._retired = False
        self._retiring_since: float | None = None
        self._refusal: RejectedError | None = None

    def take_over(self, old: ClientTransport) -> None:
        super().take_over(old)
        self._reader = HeadReader(self.frontend, self.scheme, self.peer, self.trusted)
        self._flush_soon()

    def refuse(self, error: RejectedError) -> None:
        """Its requests get the error, because after a bare GOAWAY a client would try again."""
        self._refusal = error

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self._streams.close()

    def on_drained(self) -> None:
        super().on_drained()
        self._blocked_input = 0
        self.set_reading(True)
        self._flush_soon()

    def receive(self, data: bytes) -> None:
        if len(data) > _INPUT_AT_ONCE:
            for start in range(0, len(data), _INPUT_AT_ONCE):
                if not self.closing:
                    self.receive(data[start : start + _INPUT_AT_ONCE])
            return
        try:
            self._session.receive(data)
        except SessionError as error:
            self.frontend.count_fault(error.fault)
            self.send(error.goaway)
            self._close()
            return
        now, events = monotonic(), self._session.events()
        self._encoded += len(data)
        before = self._last_stream
        self._handle(events, now)
        if self._last_stream != before:
            self._encoded, self._streams.idle_since = len(data), now
        self._flush()
        if self._writable is not None or self._session.queued():
            self._note_blocked(events, len(data), now)

    def end_input(self) -> None:
        self._close()

    def check(self, now: float) -> None:
        """Streams are timed even while the socket has a backlog, since others may be moving."""
        if not self.closing:
            self._streams.check(now, self._writable is not None)
            refused = self._refusal is not None and self._last_stream
            if refused or self.frontend.draining or self._retiring_since is not None:
                self._retire(now)
        super().check(now)

    def check_progress(self, now: float) -> None:
        """Only requests keep a connection open, and a PING does not."""
        if self._streams.by_id:
            return
        settings = self.frontend.settings
        patience = settings.idle_timeout if self._last_stream else settings.head_timeout
        if self.frontend.crowded or self._refusal is not None:
            patience = min(patience, IDLE_WHEN_CROWDED)
        if self._retired:
            self._write()
            self._close()
        elif now - self._streams.idle_since > patience:
            self._retire(now)

    def _handle(self, events: list[Event], now: float) -> None:
        """Requests that follow each other take each step together, which the CPU does faster."""
        ended: list[_Ended] = []
        for event in events:
            if type(event) is RequestReceived:
                if (request := self._begin(event, now)) is not None:
                    ended.append((event, request))
                continue
            if ended:  # This event may be about one of them.
                self._serve(ended, now)
                ended = []
            if type(event) is not StreamClosed:
                self._handle_other(event)
            elif self._streams.by_id or event.error_code:
                self._on_stream_closed(event)
        if ended:
            self._serve(ended, now)

    def _handle_other(self, event: Event) -> None:
        if type(event) is DataReceived:
            self._streams.receive(event.stream_id, event.data, event.end_stream)
        elif type(event) is TrailersReceived:  # They are dropped, as over HTTP/1.1.
            self._streams.receive(event.stream_id, b"", True)
        elif type(event) is StreamReset:
            self._streams.drop(event.stream_id)
        elif type(event) is PingAcknowledged and self._retiring_since is not None:
            self._name_last_stream()
        elif type(event) is ConnectionClosed:
            if event.error_code:
                self.frontend.count_fault(fault_of(event))
            self._close()

    def _begin(self, event: RequestReceived, now: float) -> Request | None:
        """Returns the request if it has ended and is for the handler. Any other is dealt with."""
        self._last_stream = event.stream_id
        if self._retired:  # A GOAWAY that may be unsent yet says that it is safe to send again.
            self._streams.break_off(self._open(event, now), ErrorCode.REFUSED_STREAM)
            return None
        if self._refusal is not None:
            self._reject(event, self._refusal, now)
            return None
        try:
            request = self._reader.read(event.headers, self._encoded)
            headers = request.headers
            unusual = b"authorization" in headers or b"expect" in headers
            if unusual or b"max-forwards" in headers or not event.end_stream:
                return self._begin_unusual(event, request, now)
        except RejectedError as error:
            self._reject(event, error, now)
            return None
        return request

    def _begin_unusual(
        self, event: RequestReceived, request: Request, now: float
    ) -> Request | None:
        length = body_length(request, event.end_stream)
        if logs_in_connection(request):
            # NTLM and Negotiate log in a whole connection, which streams may share between users.
            self._streams.break_off(self._open(event, now), ErrorCode.HTTP_1_1_REQUIRED)
        elif hops_left(request) == 0:
            self._answer(event, request, last_hop_response(request), now)
        elif event.end_stream:
            return request
        else:
            self._start_exchange(self._open(event, now), request, length, now)
        return None

    def _serve(self, ended: list[_Ended], now: float) -> None:
        hits: list[_Answered] = []
        room, answer_at_once = self._room_for_hits(), self.frontend.handler.answer_at_once
        for event, request in ended:
            if room < 0 and hits:
                self._respond(hits, now)
                hits, room = [], self._room_for_hits()
            ready = None
            try:
                if room >= 0:
                    ready = answer_at_once(request, False)
            except Exception:
                _log.exception("could not answer from memory")
            if ready is None:
                self._start_exchange(self._open(event, now), request, 0, now)
            else:
                hits.append((event.stream_id, request, ready))
                room -= len(ready.body)
        self._respond(hits, now)

    def _room_for_hits(self) -> int:
        if self._session.queued() > _MOST_QUEUED_HITS:
            self._write()
        return _MOST_QUEUED_HITS - self._session.queued()

    def _respond(self, answered: list[_Answered], now: float) -> None:
        respond, record = self._session.respond, self.frontend.record
        for id, _, ready in answered:
            respond(id, encode_whole_head(ready), ready.body)
        for _, request, ready in answered:
            record(request, ready.head.status, len(ready.body), ready.publisher, ready.result, now)

    def _reject(self, event: RequestReceived, error: RejectedError, now: float) -> None:
        self.frontend.count_fault(error.fault)
        request = self._reader.read_rejected(event.headers)
        self._answer(event, request, rejection(request, error.status, str(error), error.fault), now)

    def _answer(
        self, event: RequestReceived, request: Request, response: WholeResponse, now: float
    ) -> None:
        """The stream is followed, because its client may still be sending."""
        self._respond([(event.stream_id, request, response)], now)
        self._streams.send_soon(self._streams.by_id.get(event.stream_id) or self._open(event, now))

    def _open(self, event: RequestReceived, now: float) -> Stream:
        return self._streams.open(event.stream_id, not event.end_stream, now)

    def _start_exchange(
        self, stream: Stream, request: Request, length: int | None, now: float
    ) -> None:
        # A head that is sent again costs its client a few bytes, but is a whole copy here.
        if self._streams.heads_size > _LARGEST_HEADS_AT_ONCE * self.frontend.settings.max_head_size:
            self.frontend.count_fault(ClientFault.HTTP2_LIMIT)
            self._streams.break_off(stream, ErrorCode.REFUSED_STREAM)
            return
        exchange = stream.exchange = StreamExchange(self._streams, stream, request, length, now)
        if length == 0 and request.method == b"GET":
            exchange.turn = self._streams.queue.enter(stream, now)
        self._streams.count_head(stream, len(request.target) + size_of(request.fields))

    def _on_stream_closed(self, event: StreamClosed) -> None:
        if event.error_code == ErrorCode.PROTOCOL_ERROR:
            # curl ends an upload short of its length once it has the response, which is no fault.
            stream = self._streams.by_id.get(event.stream_id)
            if stream is None or stream.exchange is not None:
                self.frontend.count_fault(ClientFault.MALFORMED)
        self._streams.drop(event.stream_id)

    def _close(self) -> None:
        self.close()
        self._streams.close()

    def _note_blocked(self, events: list[Event], received: int, now: float) -> None:
        """Begin to time the hits that could not be sent, and limit what is read meanwhile."""
        if self.closing:
            return
        for event in events:
            if type(event) is not RequestReceived or event.stream_id in self._streams.by_id:
                continue
            if self._session.queued(event.stream_id):
                self._streams.send_soon(self._open(event, now))
        if self._writable is not None:
            # Requests and resets must get through, but their answers pile up in the session.
            self._blocked_input += received
            if self._blocked_input > _MOST_INPUT_WHILE_BLOCKED:
                self.set_reading(False)

    def _flush_soon(self) -> None:
        if not (self._flush_due or self.closing):
            self._flush_due = True
            self.frontend.loop.call_soon(self._flush_later)

    def _flush_later(self) -> None:
        self._flush_due = False
        self._flush()

    def _flush(self) -> None:
        if self.closing:
            return
        streams = self._streams
        self._write()
        if streams.sending and streams.after_write(self._writable is not None):
            self._write()
        self._handle(self._session.events(), monotonic())
        if streams.queue.waiting:
            streams.queue.advance()

    def _write(self) -> None:
        if self._writable is None and (data := self._session.output()):
            self.send_batched(b"", data)
            if len(data) >= OUTPUT_AT_ONCE:
                self._flush_soon()

    def _retire(self, now: float) -> None:
        if self._retiring_since is None:
            self._retiring_since = now
            self._session.announce_goaway()
            self.send(self._session.output())  # Otherwise the PING would overtake it.
            self._session.ping()
            self._flush_soon()
        elif now - self._retiring_since > _PING_SECONDS:
            self._name_last_stream()

    def _name_last_stream(self) -> None:
        if not self._retired:
            self._retired = True
            self._session.goaway(self._last_stream)
            self._flush_soon()
