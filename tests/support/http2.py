"""An HTTP/2 client on h2, which shares no code with the proxy's library. It checks what it gets."""

import asyncio
import contextlib
import socket

from h2 import events
from h2.config import H2Configuration
from h2.connection import H2Connection
from h2.exceptions import StreamClosedError
from h2.settings import SettingCodes

from tests.support.client import BrokenTransferError, Reply, as_fields, reset

WIDE_WINDOW = 2**24


class StreamResetError(BrokenTransferError):
    def __init__(self, code):
        super().__init__(f"the stream was reset with {code!r}")
        self.code = code


class Stream:
    """One request. Its window reopens only as its body is read."""

    def __init__(self, client, id):
        self.id = id
        self.unsent = bytearray()
        self.ending = False
        self.events = asyncio.Queue()
        self._client = client

    def write(self, data=b"", *, end=False):
        """The content leaves as the proxy's windows allow."""
        self.unsent += data
        self.ending = end
        self._client.flush()

    def cancel(self):
        self._client.h2.reset_stream(self.id, 8)
        self._client.flush()

    async def next_head(self):
        """The next head, even if it is a 1xx."""
        (_, status), *fields = (await self._next()).headers
        decoded = [(name.decode(), value.decode("latin-1")) for name, value in fields]
        return Reply(f"HTTP/2 {status.decode()}", decoded)

    async def head(self):
        interim = []
        while (reply := await self.next_head()).status < 200:
            interim.append(reply)
        reply.interim = interim
        return reply

    async def pieces(self):
        """The body as it arrives. Raises `BrokenTransferError`."""
        while not isinstance(event := await self._next(), events.StreamEnded):
            self._client.h2.acknowledge_received_data(event.flow_controlled_length, self.id)
            self._client.flush()
            if event.data:
                yield event.data

    async def response(self):
        reply = await self.head()
        reply.body = b"".join([piece async for piece in self.pieces()])
        return reply

    async def reset_code(self):
        """Waits for the stream's reset, and passes over what comes before it."""
        try:
            while True:
                await self._next()
        except StreamResetError as error:
            return error.code

    async def _next(self):
        event = await self.events.get()
        if event is None:
            raise BrokenTransferError("the connection has ended")
        if isinstance(event, events.StreamReset):
            raise StreamResetError(event.error_code)
        return event


class Http2Client(asyncio.Protocol):
    """One connection: `async with Http2Client(port) as client`. Leaving the block resets it.

    It can stand in for `Client`: `head`, `pieces` and `response` read the stream sent last. Without
    `ssl` it uses prior knowledge. It sends fields as they are, even those that HTTP/2 forbids.
    """

    def __init__(self, port, host="site.example", *, window=WIDE_WINDOW, before=b"", **options):
        self.port, self.host, self._options = port, host, options
        self.goaways = []
        self.closed = asyncio.Event()
        self.h2 = GracefulConnection(
            H2Configuration(
                validate_outbound_headers=False,
                normalize_outbound_headers=False,
                normalize_inbound_headers=False,
            )
        )
        self._window, self._before = window, before
        self._streams = {}
        self._pong = asyncio.Event()

    async def __aenter__(self):
        loop = asyncio.get_running_loop()
        where = {} if "sock" in self._options else {"host": "127.0.0.1", "port": self.port}
        await loop.create_connection(lambda: self, **where, **self._options)
        return self

    async def __aexit__(self, *_):
        self.leave()

    async def connect_stalled(self):
        """In place of `async with`. A stream gets 16 KiB, and no more until it is read."""
        self._window = 16 * 2**10
        return await self.__aenter__()

    def resume(self):
        self.h2.update_settings({SettingCodes.INITIAL_WINDOW_SIZE: WIDE_WINDOW})
        self.flush()
        return self

    def leave(self):
        if not self.transport.is_closing():
            reset(self)

    def get_extra_info(self, name):
        return self.transport.get_extra_info(name)

    def send(self, target="/", headers=None, *, method="GET", body=None, end=True):
        """Host becomes :authority. Adds Content-Length for a whole body, unless it is given."""
        fields = [(name.lower(), str(value).strip(" \t")) for name, value in as_fields(headers)]
        named = dict(fields)
        if body is not None and end and "content-length" not in named:
            fields.append(("content-length", str(len(body))))
        pseudo = {
            ":method": method,
            ":scheme": "https" if "ssl" in self._options else "http",
            ":authority": named.get("host", self.host),
            ":path": target,
        }
        block = [*pseudo.items(), *(field for field in fields if field[0] != "host")]
        stream = self.send_block(block, end=end and not body)
        if body:
            stream.write(body, end=end)
        return stream

    def send_block(self, block, *, end=True):
        id = self.h2.get_next_available_stream_id()
        encoded = [(name.encode("latin-1"), value.encode("latin-1")) for name, value in block]
        self.h2.send_headers(id, encoded, end_stream=end)
        self.stream = self._streams[id] = Stream(self, id)
        self.flush()
        return self.stream

    def head(self):
        return self.stream.head()

    def pieces(self, reply=None):
        return self.stream.pieces()

    def response(self, method="GET"):
        return self.stream.response()

    def request(self, target="/", headers=None, **more):
        return self.send(target, headers, **more).response()

    async def round_trip(self):
        """When this returns, the proxy has read all that was sent before."""
        self._pong.clear()
        self.h2.ping(b"12345678")
        self.flush()
        await self._pong.wait()

    def flush(self):
        for stream in self._streams.values():
            if stream.unsent or stream.ending:
                with contextlib.suppress(StreamClosedError):
                    self._send_content(stream)
        if (data := self.h2.data_to_send()) and not self.transport.is_closing():
            self.transport.write(data)

    def connection_made(self, transport):
        self.transport = transport
        self.h2.initiate_connection()
        self.h2.update_settings(
            {
                SettingCodes.INITIAL_WINDOW_SIZE: self._window,
                SettingCodes.MAX_HEADER_LIST_SIZE: 2**22,
            }
        )
        self.h2.increment_flow_control_window(2**30)
        transport.write(self._before + self.h2.data_to_send())

    def data_received(self, data):
        for event in self.h2.receive_data(data):
            if isinstance(event, events.ConnectionTerminated):
                self.goaways.append((event.last_stream_id, event.error_code))
            elif isinstance(event, events.PingAckReceived):
                self._pong.set()
            elif not isinstance(event, events.WindowUpdated) and hasattr(event, "stream_id"):
                self._streams[event.stream_id].events.put_nowait(event)
        self.flush()

    def connection_lost(self, exc):
        self.closed.set()
        for stream in self._streams.values():
            stream.events.put_nowait(None)

    def _send_content(self, stream):
        while size := min(len(stream.unsent), self.h2.local_flow_control_window(stream.id), 2**14):
            self.h2.send_data(stream.id, bytes(stream.unsent[:size]))
            del stream.unsent[:size]
        if stream.ending and not stream.unsent:
            stream.ending = False
            self.h2.end_stream(stream.id)


class GracefulConnection(H2Connection):
    def _receive_goaway_frame(self, frame):
        """h2 takes any GOAWAY for the end, but the streams that it names go on."""
        event = events.ConnectionTerminated()
        event.last_stream_id, event.error_code = frame.last_stream_id, frame.error_code
        return [], [event]


def narrow_socket(port):
    """A connected socket whose buffer is small, for `Http2Client(port, sock=...)`."""
    narrow = socket.socket()
    narrow.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 16 * 2**10)
    narrow.connect(("127.0.0.1", port))
    return narrow
