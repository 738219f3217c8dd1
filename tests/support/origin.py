"""A loopback origin that follows a script, byte for byte, and records what it is sent.

    async with Origin() as origin:
        origin.on("/a", reply(b"one", {"Cache-Control": "max-age=60"}), reply(status=304))
        origin.on("/slow", [head(length=4), b"ha", barrier, b"lf"])

Each request for a path takes its next script, and the last one repeats. A script is a step or a
list of steps. A step is bytes to send, a `Barrier`, `CLOSE`, `RESET`, or a function (plain or
async) that takes the `Received` request and returns a script.
"""

import asyncio
import contextlib
import inspect
from dataclasses import dataclass
from http.client import responses

from tests.support.client import (
    BrokenTransferError,
    Message,
    as_fields,
    encode_head,
    read_head,
    read_pieces,
    reset,
)
from tests.support.waiting import eventually

CLOSE, RESET = object(), object()


class Barrier:
    """Holds every request that reaches it until it is opened."""

    def __init__(self):
        self.arrivals = 0
        self._opened = asyncio.Event()

    def open(self):
        self._opened.set()

    async def reached(self, count=1):
        await eventually(lambda: self.arrivals >= count)

    async def hold(self):
        self.arrivals += 1
        await self._opened.wait()


@dataclass
class Received(Message):
    connection: int = 0
    """Counts the origin's connections, from 1."""
    reader: asyncio.StreamReader = None
    writer: asyncio.StreamWriter = None

    @property
    def method(self):
        return self.line.split(" ")[0]

    @property
    def target(self):
        return self.line.split(" ")[1]

    def pieces(self):
        return read_pieces(self.reader, self.headers, to_close=False)

    async def read_body(self):
        self.body = b"".join([piece async for piece in self.pieces()])


def head(headers=None, *, status=200, length=None, chunked=False):
    fields = as_fields(headers)
    if length is not None:
        fields.append(("Content-Length", length))
    if chunked:
        fields.append(("Transfer-Encoding", "chunked"))
    return encode_head(f"HTTP/1.1 {status} {responses.get(status, 'Unknown')}", fields)


def reply(body=b"", headers=None, *, status=200):
    """A whole response, without its body if the request is HEAD."""
    if status in (204, 304):
        return head(headers, status=status)
    start = head(headers, status=status, length=len(body))
    return lambda request: start if request.method == "HEAD" else start + body


class Origin:
    def __init__(self, default=None, *, tls=None, host="127.0.0.1", port=0, path=None):
        self.requests = []
        self.connections = 0
        self.host, self.port = host, port
        self._path = path
        self._default = reply(b"not scripted", status=404) if default is None else default
        self._tls = tls
        self._scripts = {}
        self._handlers = {}

    @property
    def url(self):
        if self._path:
            return f"unix://{self._path}"
        return f"{'https' if self._tls else 'http'}://{self.host}:{self.port}"

    @property
    def open_connections(self):
        return len(self._handlers)

    def on(self, path, *scripts, read_body=True):
        """`path` may have a query. Without `read_body`, the script starts right after the head."""
        self._scripts[path] = (list(scripts), read_body)

    def requests_for(self, path):
        return [each for each in self.requests if path in (each.target, each.target.split("?")[0])]

    async def __aenter__(self):
        if self._path:
            self._server = await asyncio.start_unix_server(self._serve, self._path, limit=2**20)
            return self
        self._server = await asyncio.start_server(
            self._serve, self.host, self.port, ssl=self._tls, limit=2**20, backlog=2048
        )
        self.port = self._server.sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *_):
        await self.stop()

    async def stop(self):
        """Refuse new connections and drop the open ones. `async with` starts it again."""
        self._server.close()
        await asyncio.sleep(0)
        for task in list(self._handlers):
            task.cancel()
        await asyncio.gather(*self._handlers, return_exceptions=True)

    async def _serve(self, reader, writer):
        self.connections += 1
        number, task = self.connections, asyncio.current_task()
        self._handlers[task] = writer
        endings = (asyncio.IncompleteReadError, BrokenTransferError, OSError)
        try:
            with contextlib.suppress(asyncio.CancelledError, *endings):
                while not writer.is_closing():
                    request = Received(*await read_head(reader), b"", number, reader, writer)
                    await self._answer(request)
        finally:
            del self._handlers[task]
            writer.close()

    async def _answer(self, request):
        found = self._scripts.get(request.target) or self._scripts.get(request.target.split("?")[0])
        scripts, read_body = found or ([self._default], True)
        script = scripts.pop(0) if len(scripts) > 1 else scripts[0]
        self.requests.append(request)
        if read_body:
            if "expect" in request.headers:
                request.writer.write(head(status=100))
            await request.read_body()
        await self._play(script, request)

    async def _play(self, step, request):
        if isinstance(step, list | tuple):
            for each in step:
                await self._play(each, request)
        elif isinstance(step, bytes):
            if request.writer.is_closing():
                raise ConnectionResetError
            request.writer.write(step)
            await request.writer.drain()
        elif isinstance(step, Barrier):
            await step.hold()
        elif step is CLOSE:
            request.writer.close()
        elif step is RESET:
            reset(request.writer)
        elif step is not None:
            script = step(request)
            await self._play(await script if inspect.isawaitable(script) else script, request)
