"""An origin that is some way off, and a client that sends each request when it is due.

wrk waits for an answer before it asks again, so it would offer a slower server less load.
"""

import asyncio
import contextlib
import sys
import time
from collections import deque
from collections.abc import Iterable, Iterator
from email.utils import formatdate
from typing import cast

import httptools
import uvloop

from benchmarks import servers
from benchmarks.servers import HOST, Server, ServerError
from benchmarks.wrk import CLIENT_CORE

LARGEST_BODY = 2**22
_ZEROS = memoryview(bytes(LARGEST_BODY))
_MOST_CONNECTIONS = 512
_PATIENCE = 60


class _OriginConnection(asyncio.Protocol):
    """Answers `/SIZE/anything` with that many bytes, and `/count` with how often it has."""

    answered = 0

    def __init__(self, delay: float) -> None:
        self._delay = delay
        self._parser = httptools.HttpRequestParser(self)
        self._target = b""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        self._parser.feed_data(data)

    def on_url(self, part: bytes) -> None:
        self._target += part

    def on_message_complete(self) -> None:
        name, self._target = self._target.split(b"/")[1], b""
        if name == b"count":
            self._answer(memoryview(b"%d" % _OriginConnection.answered))
        else:
            _OriginConnection.answered += 1
            asyncio.get_running_loop().call_later(self._delay, self._answer, _ZEROS[: int(name)])

    def _answer(self, body: memoryview) -> None:
        head = (
            f"HTTP/1.1 200 OK\r\nDate: {formatdate(usegmt=True)}\r\n"
            "Content-Type: application/octet-stream\r\nCache-Control: max-age=86400\r\n"
            f'ETag: "{len(body)}"\r\nContent-Length: {len(body)}\r\n\r\n'
        )
        if not self._transport.is_closing():
            self._transport.writelines((head.encode(), body))


@contextlib.contextmanager
def distant_origin(delay: float) -> Iterator[Server]:
    (port,) = servers.free_ports(1)
    command = [sys.executable, "-m", "benchmarks.paced", str(port), str(delay)]
    with (
        servers.scratch_folder() as folder,
        servers.running(command, folder, port, core=CLIENT_CORE) as origin,
    ):
        yield origin


class _ClientConnection(asyncio.Protocol):
    def __init__(self, client: "PacedClient") -> None:
        self._client = client
        self._parser = httptools.HttpResponseParser(self)
        self._due = 0.0
        self._missing = 0
        self.busy = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._client.failures += self.busy

    def data_received(self, data: bytes) -> None:
        self._parser.feed_data(data)

    def send(self, due: float, head: bytes, size: int) -> None:
        self._due, self._missing, self.busy = due, size, True
        self.transport.write(head)

    def on_body(self, data: bytes) -> None:
        self._missing -= len(data)

    def on_message_complete(self) -> None:
        self.busy = False
        self._client.failures += bool(self._missing) or self._parser.get_status_code() != 200
        self._client.latencies.append(time.monotonic() - self._due)
        self._client.offer(self)


class PacedClient:
    """Latency runs from when a request was due, so time spent waiting for a connection counts."""

    def __init__(self, server: Server) -> None:
        self.latencies: list[float] = []
        self.failures = 0
        self._server = server
        self._idle: deque[_ClientConnection] = deque()
        self._waiting: deque[tuple[float, bytes, int]] = deque()

    def offer(self, connection: _ClientConnection) -> None:
        if self._waiting:
            connection.send(*self._waiting.popleft())
        else:
            self._idle.append(connection)

    async def send(self, requests: Iterable[tuple[bytes, int]], rate: float) -> None:
        """Each request is its head and the size of the body to expect. Sets `latencies`."""
        loop, self.latencies, sent = asyncio.get_running_loop(), [], 0
        for _ in range(_MOST_CONNECTIONS):
            opening = loop.create_connection(
                lambda: _ClientConnection(self), HOST, self._server.port
            )
            self._idle.append((await opening)[1])
        started = time.monotonic()
        for sent, (head, size) in enumerate(requests, 1):
            due = started + sent / rate
            while due > time.monotonic() or len(self._waiting) > _MOST_CONNECTIONS:
                await asyncio.sleep(0.001)
            self._waiting.append((due, head, size))
            if self._idle:
                self.offer(self._idle.popleft())
        async with asyncio.timeout(_PATIENCE):
            while len(self.latencies) < sent and not self.failures:
                await asyncio.sleep(0.01)
        while self._idle:
            self._idle.pop().transport.close()
        if self.failures:
            raise ServerError(f"{self.failures} requests failed:\n{self._server.output()}")


async def _serve(port: int, delay: float) -> None:
    loop = asyncio.get_running_loop()
    server = await loop.create_server(lambda: _OriginConnection(delay), HOST, port, backlog=4096)
    await server.serve_forever()


if __name__ == "__main__":
    uvloop.run(_serve(int(sys.argv[1]), float(sys.argv[2])))
