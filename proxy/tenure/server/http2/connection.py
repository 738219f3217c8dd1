"""The streams of one client connection.

A request that the handler can answer at once is answered inside `receive`, with no task, and all
the responses to one read leave in one write. Only a stream that outlasts its read gets a `Stream`.

Content waits in the session until the client's window and the socket both have room. A handler
waits for its own stream's content only, so a stalled stream holds up no other.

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
from tenure.server.http2.exchange import WRITE_AHEAD, StreamExchange
from tenure.server.http2.request_heads import HeadReader, body_length
from tenure.server.http2.request_queue import RequestQueue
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
_UPLOAD_WINDOW = 512 * 2**10
_MOST_WIDE_UPLOADS = 4
_PING_SECONDS = 1.0
_LINGER_SECONDS = 1.0
"""An upload is discarded for this long after its response. Some clients lose that to a reset."""
_UNUSUAL = frozenset((b"authorization", b"expect", b"max-forwards"))

_log = logging.getLogger(__name__)


class Http2Connection(ClientTransport):
    __slots__ = (
        "_blocked_input",
        "_flush_due",
        "_heads_size",
        "_idle_since",
        "_last_stream",
        "_queue",
        "_reader",
        "_refusal",
        "_retired",
        "_retiring_since",
        "_sending",
        "_sent_at",
        "_streams",
        "session",
    )

    def __init__(self, frontend: Frontend) -> None:
        super().__init__(frontend, secure=False)
        self.session = Session(frontend.settings.max_head_size)
        self._streams: dict[int, Stream] = {}
        self._sending: set[Stream] = set()
        """The streams that have given the session something which it may not have sent yet."""
        self._queue = RequestQueue(frontend.loop, self.session, self._sending)
        self._idle_since = self._sent_at = self.active_at
        self._last_stream = self._heads_size = self._blocked_input = 0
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
        self._drop_streams()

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
            self.session.receive(data)
        except SessionError as error:
            self.frontend.count_fault(error.fault)
            self.send(error.goaway)
            self._close()
            return
        now, events = monotonic(), self.session.events()
        self._handle(events, now)
        self._flush()
        if self._writable is not None or self.session.queued():
            self._note_blocked(events, len(data), now)

    def end_input(self) -> None:
        self._close()

    def check(self, now: float) -> None:
        """Streams are timed even while the socket has a backlog, since others may be moving."""
        if not self.closing:
            self._check_streams(now)
            refused = self._refusal is not None and self._last_stream
            if refused or self.frontend.draining or self._retiring_since is not None:
                self._retire(now)
        super().check(now)

    def check_progress(self, now: float) -> None:
        """Only requests keep a connection open, and a PING does not."""
        if self._streams:
            return
        settings = self.frontend.settings
        patience = settings.idle_timeout if self._last_stream else settings.head_timeout
        if self.frontend.crowded or self._refusal is not None:
            patience = min(patience, IDLE_WHEN_CROWDED)
        if self._retired:
            self._close()
        elif now - self._idle_since > patience:
            self._retire(now)

    # These implement `Multiplexer` for the exchanges.

    def send_soon(self, stream: Stream) -> None:
        if stream.open:
            stream.unsent = self.session.queued(stream.id)
            if stream not in self._sending:
                stream.active_at = monotonic()
                self._sending.add(stream)
                self._queue.leave(stream)
            self._flush_soon()

    def break_off(self, stream: Stream, code: ErrorCode) -> None:
        if stream.open:
            stream.reset = code
            self.send_soon(stream)

    def stalled_content(self) -> int:
        ids, session = (stream.id for stream in self._sending), self.session
        return sum(session.queued(id) for id in ids if not session.has_window(id))

    def widen(self, stream: Stream) -> None:
        if sum(each.widened for each in self._streams.values()) < _MOST_WIDE_UPLOADS:
            stream.widened = True
            self.session.set_window(stream.id, _UPLOAD_WINDOW)
            self._flush_soon()

    def _handle(self, events: list[Event], now: float) -> None:
        for event in events:
            if type(event) is RequestReceived:
                self._begin(event, now)
            elif type(event) is StreamClosed:
                if self._streams or event.error_code:
                    self._on_stream_closed(event)
            else:
                self._handle_other(event)

    def _handle_other(self, event: Event) -> None:
        if type(event) is DataReceived:
            self._on_content(event.stream_id, event.data, event.end_stream)
        elif type(event) is TrailersReceived:  # They are dropped, as over HTTP/1.1.
            self._on_content(event.stream_id, b"", True)
        elif type(event) is StreamReset and event.stream_id in self._streams:
            self._drop(self._streams[event.stream_id])
        elif type(event) is PingAcknowledged and self._retiring_since is not None:
            self._name_last_stream()
        elif type(event) is ConnectionClosed:
            if event.error_code:
                self.frontend.count_fault(fault_of(event))
            self._close()

    def _begin(self, event: RequestReceived, now: float) -> None:
        id = self._last_stream = event.stream_id
        self._idle_since = now
        if self._refusal is not None:
            self._reject(event, self._refusal, now)
            return
        try:
            request = self._reader.read(event.headers)
            if event.end_stream and _UNUSUAL.isdisjoint(request.headers):
                if not self._answer_at_once(id, request, now):
                    self._start_exchange(self._open(event, now), request, 0, now)
            else:
                self._begin_unusual(self._open(event, now), request, now)
        except RejectedError as error:
            self._reject(event, error, now)

    def _reject(self, event: RequestReceived, error: RejectedError, now: float) -> None:
        self.frontend.count_fault(error.fault)
        id, request = event.stream_id, self._reader.read_rejected(event.headers)
        self._answer(id, request, rejection(request, error.status, str(error), error.fault), now)
        self.send_soon(self._streams.get(id) or self._open(event, now))

    def _begin_unusual(self, stream: Stream, request: Request, now: float) -> None:
        length = body_length(request, not stream.receiving)
        if logs_in_connection(request):
            # NTLM and Negotiate log in a whole connection, which streams may share between users.
            self.break_off(stream, ErrorCode.HTTP_1_1_REQUIRED)
        elif hops_left(request) == 0:
            self._answer(stream.id, request, last_hop_response(request), now)
            self.send_soon(stream)
        elif length == 0 and self._answer_at_once(stream.id, request, now):
            self.send_soon(stream)
        else:
            self._start_exchange(stream, request, length, now)

    def _answer_at_once(self, id: int, request: Request, now: float) -> bool:
        if self.session.queued() > _MOST_QUEUED_HITS:
            self._write()
            if self.session.queued() > _MOST_QUEUED_HITS:
                return False
        try:
            ready = self.frontend.handler.answer_at_once(request, False)
        except Exception:
            _log.exception("could not answer from memory")
            return False
        if ready is None:
            return False
        self._answer(id, request, ready, now)
        return True

    def _answer(self, id: int, request: Request, ready: WholeResponse, now: float) -> None:
        body = ready.body
        self.session.respond(id, encode_whole_head(ready), body)
        status = ready.head.status
        self.frontend.record(request, status, len(body), ready.publisher, ready.result, now)

    def _open(self, event: RequestReceived, now: float) -> Stream:
        stream = self._streams[event.stream_id] = Stream(event.stream_id, not event.end_stream, now)
        return stream

    def _start_exchange(
        self, stream: Stream, request: Request, length: int | None, now: float
    ) -> None:
        # A head that is sent again costs its client a few bytes, but is a whole copy here.
        if self._heads_size > _LARGEST_HEADS_AT_ONCE * self.frontend.settings.max_head_size:
            self.frontend.count_fault(ClientFault.HTTP2_LIMIT)
            self.break_off(stream, ErrorCode.REFUSED_STREAM)
            return
        exchange = stream.exchange = StreamExchange(self, stream, request, length, now)
        if length == 0 and request.method == b"GET":
            exchange.turn = self._queue.enter(stream, now)
        stream.head_size = len(request.target) + size_of(request.fields)
        self._heads_size += stream.head_size

    def _on_content(self, id: int, data: bytes, last: bool) -> None:
        stream = self._streams.get(id)
        if stream is not None and last:
            stream.receiving = False
        if stream is None or stream.exchange is None:
            self.session.acknowledge(id, len(data))
        else:
            stream.exchange.receive(data, last)

    def _on_stream_closed(self, event: StreamClosed) -> None:
        if event.error_code == ErrorCode.PROTOCOL_ERROR:
            self.frontend.count_fault(ClientFault.MALFORMED)
        if (stream := self._streams.get(event.stream_id)) is not None:
            self._drop(stream)

    def _drop(self, stream: Stream) -> None:
        del self._streams[stream.id]
        self._sending.discard(stream)
        self._queue.leave(stream)
        self._heads_size -= stream.head_size
        self._idle_since = monotonic()
        stream.open = False
        stream.wake()
        if stream.exchange is not None:
            stream.exchange.abandon()

    def _drop_streams(self) -> None:
        for stream in list(self._streams.values()):
            self._drop(stream)

    def _close(self) -> None:
        self.close()
        self._drop_streams()

    def _note_blocked(self, events: list[Event], received: int, now: float) -> None:
        """Begin to time the hits that could not be sent, and limit what is read meanwhile."""
        if self.closing:
            return
        for event in events:
            if type(event) is not RequestReceived or event.stream_id in self._streams:
                continue
            if self.session.queued(event.stream_id):
                self.send_soon(self._open(event, now))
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
        self._write()
        if self._sending and self._follow_streams():
            self._write()
        self._handle(self.session.events(), monotonic())
        if self._queue.waiting:
            self._queue.advance()

    def _write(self) -> None:
        if self._writable is None and (data := self.session.output()):
            self.send(data)
            if len(data) >= OUTPUT_AT_ONCE:
                self._flush_soon()

    def _follow_streams(self) -> bool:
        """Wake the handlers whose content has left. Returns whether a stream was reset."""
        now, any_reset = monotonic(), False
        for stream in list(self._sending):
            unsent, before = self.session.queued(stream.id), stream.unsent
            stream.unsent = unsent
            if unsent < before:
                stream.active_at = self._sent_at = now
            if unsent <= WRITE_AHEAD:
                stream.wake()
            if stream.reset is not None:
                self.session.reset(stream.id, stream.reset)
                self._drop(stream)
                any_reset = True
            elif not unsent and self._writable is None:
                self._sending.discard(stream)
        return any_reset

    def _check_streams(self, now: float) -> None:
        for stream in list(self._streams.values()):
            if stream.exchange is not None:
                stream.exchange.check(now)
            if stream.exchange is None or self.session.queued(stream.id):
                self._check_sending(stream, now)

    def _check_sending(self, stream: Stream, now: float) -> None:
        patience, silence = self.frontend.settings.stall_timeout, now - stream.active_at
        wanted = self.session.has_window(stream.id)
        if wanted and stream.receiving and stream not in self._sending:
            if silence > _LINGER_SECONDS:
                self.break_off(stream, ErrorCode.NO_ERROR)  # RFC 9113 section 8.1
            return
        # A stream that the client would read may only be waiting behind more urgent ones.
        in_line = wanted and (self._writable is not None or now - self._sent_at <= patience)
        if silence > patience and not in_line:
            self.frontend.count_fault(ClientFault.TOO_SLOW)
            self.break_off(stream, ErrorCode.CANCEL)

    def _retire(self, now: float) -> None:
        if self._retiring_since is None:
            self._retiring_since = now
            self.session.announce_goaway()
            self.send(self.session.output())  # Otherwise the PING would overtake it.
            self.session.ping()
            self._flush_soon()
        elif now - self._retiring_since > _PING_SECONDS:
            self._name_last_stream()

    def _name_last_stream(self) -> None:
        if not self._retired:
            self._retired = True
            self.session.goaway(self._last_stream)
            self._flush_soon()
