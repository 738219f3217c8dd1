"""Follows the streams of one connection: what each has yet to send, and for how long.

Content waits in the session until the client's window and the socket both have room. A handler
waits for its own stream's content only, so a stalled stream holds up no other.
"""

from collections.abc import Callable
from time import monotonic

from tenure.cache.deliver.pacing import SMALL_PIECE
from tenure.rules.faults import ClientFault
from tenure.server.http2.request_queue import RequestQueue
from tenure.server.http2.session import ErrorCode, Session
from tenure.server.http2.stream import Stream
from tenure.server.net.frontend import Frontend

WRITE_AHEAD = SMALL_PIECE
"""One small piece must not block, so that its writer can let go of the rest of a body."""

_UPLOAD_WINDOW = 512 * 2**10
_MOST_WIDE_UPLOADS = 4
_LINGER_SECONDS = 1.0
"""An upload is discarded for this long after its response. Some clients lose that to a reset."""


class OpenStreams:
    __slots__ = (
        "_flush_soon",
        "_sent_at",
        "by_id",
        "frontend",
        "heads_size",
        "idle_since",
        "queue",
        "sending",
        "session",
    )

    def __init__(
        self, frontend: Frontend, session: Session, flush_soon: Callable[[], None]
    ) -> None:
        self.frontend = frontend
        self.session = session
        self._flush_soon = flush_soon
        self.by_id: dict[int, Stream] = {}
        self.sending: set[Stream] = set()
        """The streams that have given the session something which it may not have sent yet."""
        self.queue = RequestQueue(frontend.loop, session, self.sending)
        self.heads_size = 0
        self.idle_since = self._sent_at = monotonic()

    # For the exchanges

    def send_soon(self, stream: Stream) -> None:
        """Send what the session has been given, together with the rest of this turn's output."""
        if stream.open:
            stream.unsent = self.session.queued(stream.id)
            if stream not in self.sending:
                stream.active_at = monotonic()
                self.sending.add(stream)
                self.queue.leave(stream)
            self._flush_soon()

    def break_off(self, stream: Stream, code: ErrorCode) -> None:
        """Reset the stream, after what the next write can take of it."""
        if stream.open:
            stream.reset = code
            self.send_soon(stream)

    def stalled_content(self) -> int:
        """The bytes that are queued for streams whose windows are closed."""
        ids, session = (stream.id for stream in self.sending), self.session
        return sum(session.queued(id) for id in ids if not session.has_window(id))

    def widen(self, stream: Stream) -> None:
        """Give an upload a large window, unless enough others have one."""
        if sum(each.widened for each in self.by_id.values()) < _MOST_WIDE_UPLOADS:
            stream.widened = True
            self.session.set_window(stream.id, _UPLOAD_WINDOW)
            self._flush_soon()

    # For the connection

    def open(self, id: int, receiving: bool, now: float) -> Stream:
        stream = self.by_id[id] = Stream(id, receiving, now)
        return stream

    def count_head(self, stream: Stream, size: int) -> None:
        stream.head_size = size
        self.heads_size += size

    def receive(self, id: int, data: bytes, last: bool) -> None:
        stream = self.by_id.get(id)
        if stream is not None and last:
            stream.receiving = False
        if stream is None or stream.exchange is None:
            self.session.acknowledge(id, len(data))
        else:
            stream.exchange.receive(data, last)

    def drop(self, id: int) -> None:
        if (stream := self.by_id.pop(id, None)) is None:
            return
        self.sending.discard(stream)
        self.queue.leave(stream)
        self.heads_size -= stream.head_size
        self.idle_since = monotonic()
        stream.open = False
        stream.wake()
        if stream.exchange is not None:
            stream.exchange.abandon()

    def close(self) -> None:
        self._flush_soon = lambda: None  # A cycle with the connection would wait for the collector.
        for id in list(self.by_id):
            self.drop(id)

    def after_write(self, socket_full: bool) -> bool:
        """Wake the handlers whose content has left. Returns whether a stream was reset."""
        now, any_reset = monotonic(), False
        for stream in list(self.sending):
            unsent, before = self.session.queued(stream.id), stream.unsent
            stream.unsent = unsent
            if unsent < before:
                stream.active_at = self._sent_at = now
            if unsent <= WRITE_AHEAD:
                stream.wake()
            if stream.reset is not None:
                self.session.reset(stream.id, stream.reset)
                self.drop(stream.id)
                any_reset = True
            elif not (unsent or socket_full):
                self.sending.discard(stream)
        return any_reset

    def check(self, now: float, socket_full: bool) -> None:
        for stream in list(self.by_id.values()):
            if stream.exchange is not None:
                stream.exchange.check(now)
            if stream.exchange is None or self.session.queued(stream.id):
                self._check_sending(stream, now, socket_full)

    def _check_sending(self, stream: Stream, now: float, socket_full: bool) -> None:
        patience, silence = self.frontend.settings.stall_timeout, now - stream.active_at
        wanted = self.session.has_window(stream.id)
        if wanted and stream.receiving and stream not in self.sending:
            if silence > _LINGER_SECONDS:
                self.break_off(stream, ErrorCode.NO_ERROR)  # RFC 9113 section 8.1
            return
        # A stream that the client would read may only be waiting behind more urgent ones.
        in_line = wanted and (socket_full or now - self._sent_at <= patience)
        if silence > patience and not in_line:
            self.frontend.count_fault(ClientFault.TOO_SLOW)
            self.break_off(stream, ErrorCode.CANCEL)
