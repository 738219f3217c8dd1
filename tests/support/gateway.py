"""Both ends of the wire with no cache between them, so that their tests need no Redis."""

import contextlib

from tenure.cache.exchange import WholeResponse
from tenure.config.settings import Settings
from tenure.metrics.declarations import Metrics
from tenure.origin.pool import OriginPool
from tenure.origin.reply import OriginError
from tenure.origin.resolving import Resolver
from tenure.rules.answers import Answer
from tenure.server.listener import Listeners
from tests.support.client import Client, fetch
from tests.support.http2 import Http2Client
from tests.support.origin import Origin, reply

PUBLISHER = "site"


class Relay:
    """Passes everything on, except the targets in `ready`, which it answers at once."""

    def __init__(self, pool):
        self.pool = pool
        self.ready = {}
        self.seen = []

    def answer_at_once(self, request, large):
        body = self.ready.get(request.target.decode("latin-1"))
        if body is None:
            return None
        return WholeResponse(Answer(200, b"OK", [], len(body)), [], body, PUBLISHER, "hit")

    async def handle(self, exchange):
        self.seen.append(exchange.request)
        exchange.publisher, exchange.result = PUBLISHER, "bypass"
        try:
            answer = await self.pool.fetch(
                exchange.request, exchange.body, exchange.body_length, exchange.inform
            )
        except OriginError as error:
            text = error.reason.encode()
            head = Answer(error.status, b"Error", [], len(text))
            exchange.answer(WholeResponse(head, [], text, PUBLISHER, "error"))
            return
        with contextlib.closing(answer), contextlib.suppress(OriginError):
            if answer.tunnel:
                await exchange.tunnel(answer.response, answer.tunnel)
                return
            exchange.start(answer.response, answer.length)
            while data := await answer.read():
                await exchange.write(data)
            exchange.finish()


class Gateway:
    """`config` is the root of the config, except `origins` and `proxy`, which are a publisher's."""

    def __init__(self, origins, proxy=None, resolver=None, **config):
        publisher = {"origins": [getattr(x, "url", x) for x in origins], "proxy": proxy or {}}
        self.settings = Settings.model_validate(
            {"listen": "127.0.0.1:0", "publishers": {PUBLISHER: publisher}, **config}
        )
        self.metrics = Metrics([PUBLISHER])
        site = self.settings.publishers[PUBLISHER]
        self.pool = OriginPool(
            PUBLISHER, site.origins, site.proxy, self.metrics, resolver or Resolver()
        )
        self.handler = Relay(self.pool)
        self.listeners = Listeners(self.settings, self.handler, self.metrics)

    async def __aenter__(self):
        await self.listeners.start()
        self.pool.start()
        self.port, self.tls_port = (
            self.listeners.addresses[0].port,
            self.listeners.addresses[-1].port,
        )
        return self

    async def __aexit__(self, *_):
        await self.pool.close()
        await self.listeners.drain()

    def client(self, **options):
        return Client(self.tls_port if "ssl" in options else self.port, **options)

    def http2_client(self, **options):
        return Http2Client(self.tls_port if "ssl" in options else self.port, **options)

    async def fetch(self, target="/", headers=None, **more):
        return await fetch(self.port, target, headers, **more)

    def client_errors(self, reason):
        return self.metrics.client_errors.labels(reason).value

    def origin_errors(self, reason):
        return self.metrics.origin_errors.labels(PUBLISHER, reason).value


@contextlib.asynccontextmanager
async def wired(**config):
    """A gateway, and its one origin, which says "ok" to whatever has no script."""
    async with Origin(reply(b"ok")) as origin, Gateway([origin], **config) as gateway:
        yield gateway, origin
