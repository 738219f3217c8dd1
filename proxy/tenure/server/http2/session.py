"""The frames of one HTTP/2 connection. It does no I/O, and no other module imports ngh2.

libnghttp2 checks frames, the names and bytes of fields, and Content-Length against the content. It
resets a stream that fails a check, and reports no request for it. It queues what it is given, by
reference, and cuts frames from that only when `output` is called and the client's windows allow.

One read may hold both a request and its reset, or a frame that ends the connection. So a stream may
be gone before its events are handled, and what is sent to such a stream is dropped.
"""

import struct
from contextlib import suppress

import ngh2
from ngh2 import (
    ConnectionClosed,
    DataReceived,
    ErrorCode,
    Event,
    PingAcknowledged,
    RequestReceived,
    Setting,
    StreamClosed,
    StreamReset,
    TrailersReceived,
)

from tenure.rules.faults import ClientFault
from tenure.rules.messages import Fields
from tenure.server.request_checks import MAX_FIELDS

__all__ = [
    "OUTPUT_AT_ONCE",
    "ConnectionClosed",
    "DataReceived",
    "ErrorCode",
    "Event",
    "PingAcknowledged",
    "RequestReceived",
    "Session",
    "SessionError",
    "StreamClosed",
    "StreamReset",
    "TrailersReceived",
    "fault_of",
]

MAX_STREAMS = 100
OUTPUT_AT_ONCE = 192 * 2**10

_RESETS = (1_000, 33)
_USELESS_FRAMES = (10_000, 330)
"""These two give the number that is allowed at once, and the number for each second after that."""
_MOST_UNSENT_ACKNOWLEDGEMENTS = 1_000
_MOST_FIELD_LINES = 4 * MAX_FIELDS
"""Each cookie may have a line of its own."""
_FIELD_OVERHEAD = 32
_FRAME_SIZE = 16 * 2**10
_LARGEST_RESPONSE_HEAD = 2**24
# Only the streams' windows hold uploads back, so that a stalled upload stops no other.
_CONNECTION_WINDOW = 2**30
_GOAWAY_TYPE, _ANY_STREAM = 7, 2**31 - 1


class SessionError(Exception):
    """The client has broken the protocol or a limit, and the session cannot be used any more."""

    def __init__(self, fault: ClientFault, goaway: bytes) -> None:
        self.fault = fault
        self.goaway = goaway


def fault_of(event: ConnectionClosed) -> ClientFault:
    """The engine reports too many resets as an internal error."""
    limited = event.error_code in (ErrorCode.ENHANCE_YOUR_CALM, ErrorCode.INTERNAL_ERROR)
    return ClientFault.HTTP2_LIMIT if limited else ClientFault.MALFORMED


class Session:
    __slots__ = ("_between_frames", "_engine", "events", "queued")

    def __init__(self, max_head_size: int) -> None:
        # The engine ends the connection at its limit, so that lies well above the one for a 431.
        largest = 2 * max_head_size + _FIELD_OVERHEAD * _MOST_FIELD_LINES
        config = ngh2.Configuration(
            auto_window_update=False,
            max_send_header_block_length=_LARGEST_RESPONSE_HEAD,
            max_outbound_ack=_MOST_UNSENT_ACKNOWLEDGEMENTS,
            stream_reset_rate_limit=_RESETS,
            glitch_rate_limit=_USELESS_FRAMES,
            max_continuations=max(largest // _FRAME_SIZE, 8),
            max_inbound_header_list_size=largest,
            max_inbound_header_count=_MOST_FIELD_LINES,
        )
        engine = self._engine = ngh2.Connection(ngh2.Role.SERVER, config)
        engine.initiate_connection(
            {
                Setting.MAX_CONCURRENT_STREAMS: MAX_STREAMS,
                Setting.MAX_HEADER_LIST_SIZE: largest,
                Setting.NO_RFC7540_PRIORITIES: 1,
            }
        )
        engine.set_local_window_size(_CONNECTION_WINDOW)
        self._between_frames = True
        self.events = engine.events
        """Takes the events that `receive` and `output` have caused."""
        self.queued = engine.queued_body_size
        """The content that is waiting to become frames: that of one stream, or that of all."""

    def receive(self, data: bytes) -> None:
        """Raises `SessionError`."""
        try:
            self._engine.receive_data(data)
        except ngh2.DenialOfServiceError:
            raise self._failure(ClientFault.HTTP2_LIMIT, ErrorCode.ENHANCE_YOUR_CALM) from None
        except (ngh2.NGH2Error, ValueError):
            raise self._failure(ClientFault.MALFORMED, ErrorCode.PROTOCOL_ERROR) from None

    def output(self) -> bytes:
        """Return the frames that can be sent. More may follow if they fill `OUTPUT_AT_ONCE`."""
        # Without a limit, the engine copies the content once less.
        limit = None if self.queued() < OUTPUT_AT_ONCE else OUTPUT_AT_ONCE
        data = self._engine.data_to_send(limit)
        self._between_frames = len(data) != limit
        return data

    def respond(self, stream: int, head: Fields, body: bytes) -> None:
        """Send a whole response."""
        try:
            if body:
                self._engine.send_response(stream, head)
                # The engine takes no subclass of bytes. Plain bytes are not copied by this.
                self._engine.send_data(stream, bytes(body), end_stream=True)
            else:
                self._engine.send_response(stream, head, end_stream=True)
        except ngh2.NGH2Error:
            return

    def inform(self, stream: int, head: Fields) -> None:
        with suppress(ngh2.NGH2Error):
            self._engine.send_informational_response(stream, head)

    def start(self, stream: int, head: Fields) -> None:
        with suppress(ngh2.NGH2Error):
            self._engine.send_response(stream, head)

    def write(self, stream: int, data: bytes, last: bool) -> None:
        with suppress(ngh2.NGH2Error):
            self._engine.send_data(stream, bytes(data), end_stream=last)

    def reset(self, stream: int, code: ErrorCode) -> None:
        """The reset overtakes whatever is queued for the stream."""
        with suppress(ngh2.NGH2Error):
            self._engine.reset_stream(stream, code)

    def urgency(self, stream: int) -> int:
        """The client's wish, from 0 for the most urgent to 7 (RFC 9218)."""
        with suppress(ngh2.NGH2Error):
            if priority := self._engine.get_stream_priority(stream):
                return priority.urgency
        return ngh2.Priority().urgency

    def interleave(self, stream: int) -> None:
        """Let the stream take turns with the others of its urgency, rather than go before them."""
        with suppress(ngh2.NGH2Error):
            self._engine.set_stream_priority(stream, ngh2.Priority(self.urgency(stream), True))

    def has_window(self, stream: int) -> bool:
        """Whether the client would take more of this stream."""
        with suppress(ngh2.NGH2Error):
            return self._engine.stream_remote_window_size(stream) > 0
        return False

    def acknowledge(self, stream: int, size: int) -> None:
        """Let the client send `size` more bytes. Each byte received must be acknowledged once."""
        with suppress(ngh2.NGH2Error):
            self._engine.acknowledge_received_data(size, stream)

    def set_window(self, stream: int, size: int) -> None:
        with suppress(ngh2.NGH2Error):
            self._engine.set_local_window_size(size, stream_id=stream)

    def ping(self) -> None:
        with suppress(ngh2.NGH2Error):
            self._engine.ping()

    def announce_goaway(self) -> None:
        """Ask the client to open no more streams. Those that are on their way are still taken."""
        with suppress(ngh2.NGH2Error):
            self._engine.send_shutdown_notice()

    def goaway(self, last_stream: int) -> None:
        with suppress(ngh2.NGH2Error):
            self._engine.send_goaway(last_stream_id=last_stream)

    def _failure(self, fault: ClientFault, code: ErrorCode) -> SessionError:
        """An engine that has failed sends nothing, so the GOAWAY is made here (section 6.8)."""
        frame = struct.pack("!xHBxIII", 8, _GOAWAY_TYPE, 0, _ANY_STREAM, code)
        return SessionError(fault, frame if self._between_frames else b"")
