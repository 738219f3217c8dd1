"""An HTTP/2 client that has several streams at once, and reads each at its own pace.

A stream pauses by leaving its window shut. A pause of more than a second also lasts until the other
streams have ended, so a stalled stream that holds up another makes that one hang.
"""

import contextlib
import math
import ssl
import time

from h2 import events
from h2.exceptions import ProtocolError, StreamClosedError
from h2.settings import SettingCodes

from tests.support.http2 import WIDE_WINDOW, GracefulConnection
from tests.system.client import PATIENCE, connect
from tests.system.messages import Response
from tests.system.pages import KIB

_CANCEL = 8
_STALL = 1.0


class _Stream:
    def __init__(self, request, response):
        self.request, self.response = request, response
        self.body = bytearray()
        self.pauses = iter(request.pauses)
        self.unacknowledged = 0
        self.is_stalled = False
        self.due = math.inf
        """When it opens its window again, or leaves."""


class Http2Client:
    """Uses ALPN over TLS, and otherwise prior knowledge. After a GOAWAY it connects again."""

    def __init__(self, node, scheme, *, small_buffer=False):
        self._node, self._scheme = node, scheme
        self._window = 64 * KIB if small_buffer else WIDE_WINDOW
        self._socket = None
        self._streams = {}
        self.goaways = 0

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._close()

    def send(self, request):
        return self.send_together([request])[0]

    def send_together(self, requests):
        began = time.monotonic()
        if self._socket is None:
            self._connected, self._is_working, self._last_stream = began, False, math.inf
        head = (self._node.number, self._scheme, self._connected, began)
        responses = [Response(*head, version="2") for _ in requests]
        try:
            if self._socket is None:
                self._connect()
            for request, response in zip(requests, responses, strict=True):
                self._open(_Stream(request, response))
            while self._streams:
                self._turn()
        except (OSError, EOFError, ProtocolError) as error:
            self._fail(responses, error)
        if self._last_stream < math.inf:
            self.goaways += 1
            self._close()
        return responses

    def _connect(self):
        self._socket = connect(self._node, self._scheme, "h2")
        if self._scheme == "https" and self._socket.selected_alpn_protocol() != "h2":
            raise ProtocolError("ALPN did not choose h2")
        self._h2 = GracefulConnection()
        self._h2.initiate_connection()
        self._h2.update_settings({SettingCodes.INITIAL_WINDOW_SIZE: self._window})
        self._h2.increment_flow_control_window(2**30)

    def _close(self):
        if self._socket is not None:
            self._socket.close()
        self._socket = None

    def _open(self, stream):
        request, id = stream.request, self._h2.get_next_available_stream_id()
        block = [(":method", request.method), (":scheme", self._scheme)]
        block += [(":authority", request.resource.host), (":path", request.target)]
        for name, value in request.all_fields.items():
            # Browsers send each cookie in a field of its own.
            parts = value.split("; ") if name == "cookie" else [str(value)]
            block += [(name, part) for part in parts]
        self._h2.send_headers(id, block, end_stream=True)
        self._streams[id] = stream
        if request.leaves_after == -1:
            stream.due = time.monotonic() + sum(request.pauses)

    def _turn(self):
        """Does what is due, and then waits for frames until something else is."""
        for id, stream in self._unstalled():
            if stream.due <= time.monotonic():
                self._resume(id, stream)
        self._socket.settimeout(PATIENCE)
        # What the proxy sent before it closed the connection is still to be read.
        with contextlib.suppress(ConnectionError, ssl.SSLError):
            self._socket.sendall(self._h2.data_to_send())
        if not self._streams:
            return
        wait = min(stream.due for _, stream in self._unstalled()) - time.monotonic()
        self._socket.settimeout(min(max(wait, 0.001), PATIENCE))
        try:
            data = self._socket.recv(256 * KIB)
        except TimeoutError:
            if wait > PATIENCE:
                raise
            return
        if not data:
            raise EOFError("the connection has ended")
        self._is_working = True
        for event in self._h2.receive_data(data):
            self._handle(event)

    def _unstalled(self):
        streams = list(self._streams.items())
        return [(id, stream) for id, stream in streams if not stream.is_stalled] or streams

    def _resume(self, id, stream):
        if stream.request.leaves_after == -1:
            self._leave(id)
            return
        # h2 may already have read the stream's end, and knows it no more.
        with contextlib.suppress(StreamClosedError, KeyError):
            self._h2.increment_flow_control_window(stream.unacknowledged, id)
        stream.unacknowledged, stream.due, stream.is_stalled = 0, math.inf, False

    def _handle(self, event):
        if isinstance(event, events.ConnectionTerminated):
            self._last_stream = event.last_stream_id
            if event.error_code:
                raise ProtocolError(f"a GOAWAY has the error {event.error_code}")
        elif (id := getattr(event, "stream_id", None)) not in self._streams:
            return
        elif isinstance(event, events.ResponseReceived):
            self._receive_head(self._streams[id].response, event.headers)
        elif isinstance(event, events.DataReceived):
            self._receive_data(id, self._streams[id], event)
        elif isinstance(event, events.StreamEnded):
            self._end(id, "whole")
        elif isinstance(event, events.StreamReset):
            response = self._streams[id].response
            response.error = f"the stream was reset with {event.error_code!r}"
            self._end(id, "broken")

    def _receive_head(self, response, headers):
        fields = response.fields
        for name, value in ((name.decode(), value.decode("latin-1")) for name, value in headers):
            fields[name] = f"{fields[name]}, {value}" if name in fields else value
        response.status = int(fields.pop(":status"))

    def _receive_data(self, id, stream, event):
        stream.body += event.data
        stream.unacknowledged += event.flow_controlled_length
        leaves_after = stream.request.leaves_after
        if leaves_after is not None and len(stream.body) > leaves_after:
            self._leave(id)
        elif stream.due == math.inf and stream.unacknowledged >= self._window // 2:
            pause = next(stream.pauses, 0)
            stream.due, stream.is_stalled = time.monotonic() + pause, pause > _STALL

    def _leave(self, id):
        with contextlib.suppress(StreamClosedError):
            self._h2.reset_stream(id, _CANCEL)
        self._end(id, "left")

    def _end(self, id, ending):
        stream = self._streams.pop(id)
        response = stream.response
        response.body, response.ending = bytes(stream.body), ending
        response.is_owed = self._is_working and id <= self._last_stream
        response.ended = time.monotonic()

    def _fail(self, responses, error):
        ending = "hung" if isinstance(error, TimeoutError) else "broken"
        ending = "malformed" if isinstance(error, ProtocolError) else ending
        unfinished = [response for response in responses if not response.ended]
        for id in list(self._streams):
            self._end(id, ending)
        for response in unfinished:
            response.ending, response.error, response.ended = ending, repr(error), time.monotonic()
        self._close()
