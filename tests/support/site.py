"""One publisher behind a proxy, as a scenario sees it."""

import asyncio
import random
import socket
import time
from email.utils import formatdate

from tenure.store.purging.purges import Purge, PurgeKind
from tests.support.client import Client
from tests.support.http2 import Http2Client
from tests.support.origin import Origin, head, reply
from tests.support.waiting import eventually

MIB = 2**20
FRESH = {"Cache-Control": "max-age=60"}
TAGGED = {**FRESH, "ETag": '"v1"'}


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def serving(body, headers=TAGGED):
    """A script that honours If-None-Match and one range, as a file server does."""

    def answer(request):
        if "ETag" in headers and request.headers.get("if-none-match") == headers["ETag"]:
            return reply(headers=headers, status=304)
        if "range" not in request.headers:
            return reply(body, headers)
        first, last = request.headers["range"].removeprefix("bytes=").split("-")
        start = int(first) if first else len(body) - int(last)
        stop = min(int(last) + 1, len(body)) if first and last else len(body)
        part = {**headers, "Content-Range": f"bytes {start}-{stop - 1}/{len(body)}"}
        return reply(body[start:stop], part, status=206)

    return answer


def in_halves(body, between, headers=FRESH):
    """A script that plays `between` in the middle of the body."""
    middle = len(body) // 2
    return [head(headers, length=len(body)), body[:middle], between, body[middle:]]


class DatedOrigin(Origin):
    """Dates its responses by the proxy's clock, so that a jump does not make new ones look old."""

    clock = time.time

    async def _play(self, step, request):
        if isinstance(step, bytes) and step.startswith(b"HTTP/1.1 "):
            date = formatdate(self.clock(), usegmt=True).encode()
            step = step.replace(b"\r\n", b"\r\nDate: %b\r\n" % date, 1)
        await super()._play(step, request)


class Site:
    def __init__(self, proxy, origin, stack, protocol="http1"):
        self.protocol = protocol
        self.proxy = proxy
        self.origin = origin
        self.settle = proxy.settle
        self._stack = stack

    def client(self):
        """A connection in the scenario's protocol: `async with site.client() as client`."""
        return (Http2Client if self.protocol == "http2" else Client)(self.proxy.port)

    async def get(self, target="/", headers=None, **more):
        """A request that names its `version` is sent over HTTP/1."""
        async with Client(self.proxy.port) if "version" in more else self.client() as client:
            return await client.request(target, headers, **more)

    async def warm(self, target="/", headers=None):
        """Get it, and wait until it is in the store."""
        response = await self.get(target, headers)
        await self.proxy.worker.handler.settle()
        return response

    async def age(self, seconds):
        await self.proxy.worker.handler.settle()
        self.proxy.clock.advance(seconds)

    async def begin(self, target="/", headers=None):
        """A connection that has sent its request and read nothing."""
        client = await self.client().__aenter__()
        self._stack.callback(client.transport.abort)  # The test may have left already.
        client.send(target, headers)
        return client

    async def stall(self, target="/", headers=None):
        """Like `begin`, but it takes only a few KiB of the response until it is resumed."""
        # The kernel would size the proxy's buffer by what it has lately seen on loopback.
        for server in self.proxy.worker.listeners._servers:
            server.sockets[0].setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 32 * 2**10)
        client = await self.client().connect_stalled()
        self._stack.callback(client.transport.abort)
        client.send(target, headers)
        return client

    def crowd(self, count, target="/", headers=None):
        """Start that many requests at once. Await the result for their responses."""
        return asyncio.gather(*(self.get(target, headers) for _ in range(count)))

    async def waiting(self, count):
        """Wait until that many requests are queued behind other requests' fetches."""
        await eventually(lambda: self.proxy.worker.handler.waiting >= count)

    async def purge(self, kind, value="", soft=False):
        return await self.proxy.store.purge(Purge(PurgeKind(kind), "site", value.encode(), soft))

    def asked(self, name):
        """The value of a header in each request that reached the origin."""
        return [request.headers.get(name) for request in self.origin.requests]

    @property
    def fetches(self):
        return len(self.origin.requests)

    @property
    def results(self):
        return self._counts(self.proxy.metrics.requests)

    @property
    def refusals(self):
        return self._counts(self.proxy.metrics.not_cached)

    @property
    def waits(self):
        return self._counts(self.proxy.metrics.shared_fetch_waits)

    @property
    def shed(self):
        return self._counts(self.proxy.metrics.shed_requests)

    @property
    def body_memory(self):
        return self.proxy.metrics.body_memory_bytes.labels().value

    @staticmethod
    def _counts(family):
        return {str(label): cell.value for (_, label), cell in family.cells.items() if cell.value}
