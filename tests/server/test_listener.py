import asyncio
import contextlib
import socket

import pytest

from tenure.config.errors import StartupError
from tenure.config.units import Address
from tenure.server.listener import Listeners
from tenure.server.net.sockets import bind
from tests.support.client import BrokenTransferError, fetch
from tests.support.gateway import Gateway, wired
from tests.support.origin import Barrier, head, reply


async def test_a_taken_port_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        with pytest.raises(StartupError, match=f"listen: cannot listen on {address} .*in use"):
            await Gateway([], listen=address).listeners.start()


async def test_workers_can_share_a_port():
    bound = bind(Address("127.0.0.1", 0), "listen", reuse_port=True)
    port = bound.getsockname()[1]
    worker = Gateway([], listen=f"127.0.0.1:{port}")
    worker.handler.ready["/"] = b"ready"
    parts = (worker.settings, worker.handler, worker.metrics)
    second = bind(Address("127.0.0.1", port), "listen", reuse_port=True)
    both = [Listeners(*parts, sockets=[each]) for each in (bound, second)]
    for listeners in both:
        await listeners.start()
    for listeners in both:
        assert (await fetch(port)).body == b"ready"
        await listeners.drain()


async def test_draining_finishes_requests_and_closes_the_rest():
    async with (
        wired(clients={"drain_timeout": "1h"}) as (gateway, origin),
        gateway.client() as busy,
        gateway.client() as idle,
        gateway.client() as listening,
    ):
        origin.on("/slow", [barrier := Barrier(), reply(b"slow")])
        origin.on("/events", head({"Content-Type": "text/event-stream"}, chunked=True))
        await idle.request()
        listening.send("/events")
        await listening.head()
        busy.send("/slow")
        await barrier.reached()

        draining = asyncio.create_task(gateway.listeners.drain())
        assert await idle.is_closed()
        assert await listening.is_closed()
        with pytest.raises(ConnectionRefusedError):
            await gateway.fetch()
        assert not draining.done()
        barrier.open()
        answer = await busy.response()
        assert (answer.body, answer.headers["connection"]) == (b"slow", "close")
        await draining


async def test_what_outlasts_the_drain_is_broken_off():
    async with wired(clients={"drain_timeout": "50ms"}) as (gateway, origin):
        origin.on("/", head(chunked=True))
        async with gateway.client() as client:
            client.send(version="1.0")
            pieces = client.pieces(await client.head())
            await gateway.listeners.drain()
            with pytest.raises(BrokenTransferError):
                await anext(pieces)


async def test_waiting_connections_are_accepted_together(start_proxy):
    proxy = await start_proxy({"publishers": {"site": {"origins": ["http://127.0.0.1:1"]}}})
    with contextlib.ExitStack() as stack:
        for _ in range(100):
            stack.enter_context(socket.create_connection(("127.0.0.1", proxy.port)))
        for _ in range(20):
            await asyncio.sleep(0)

        assert len(proxy.worker.listeners._frontend.connections) == 100
