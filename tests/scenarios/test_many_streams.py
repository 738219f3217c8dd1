"""One HTTP/2 connection that asks for much at once, against the budgets and the shared fetches."""

import asyncio

import pytest

from tests.support.http2 import Http2Client, narrow_socket
from tests.support.origin import Barrier, reply
from tests.support.site import FRESH, MIB, noise
from tests.support.waiting import eventually

IMAGE = noise(150_000)

pytestmark = pytest.mark.http2_only


def the_connection(site):
    [connection] = site.proxy.worker.listeners._frontend.connections
    return connection


async def test_streams_share_one_fetch(site):
    site.origin.on("/", [barrier := Barrier(), reply(b"page", FRESH)])
    async with site.client() as client:
        streams = [client.send("/") for _ in range(100)]
        await site.waiting(99)
        barrier.open()
        assert {(await each.response()).body for each in streams} == {b"page"}
    assert site.fetches == 1


async def test_a_slow_browser_is_not_read_a_whole_gallery_ahead(site):
    site.origin.on("/image", reply(IMAGE, FRESH))
    site.origin.on("/urgent", reply(b"urgent"))
    await site.warm("/image")
    async with Http2Client(site.proxy.port, sock=narrow_socket(site.proxy.port)) as client:
        await client.round_trip()
        client.transport.pause_reading()
        images = [client.send("/image", {"priority": "u=4"}) for _ in range(90)]
        await eventually(lambda: site.body_memory > MIB / 4 and the_connection(site).backlog)
        urgent = client.send("/urgent", {"priority": "u=1"})
        await eventually(lambda: site.origin.requests_for("/urgent"))

        assert the_connection(site)._streams.queue.waiting
        client.transport.resume_reading()
        assert (await urgent.response()).body == b"urgent"
        assert {(await each.response()).body for each in images} == {IMAGE}
    await eventually(lambda: site.body_memory == 0)


async def test_stalled_streams_count_in_the_budget_and_cannot_go_far_past_it(start_site):
    site = await start_site(config={"clients": {"max_body_memory": "2MiB"}})
    site.origin.on("/image", reply(IMAGE, FRESH))
    await site.warm("/image")
    async with Http2Client(site.proxy.port, window=0) as client:
        heads = await asyncio.gather(*(client.send("/image").head() for _ in range(60)))

        assert {head.status for head in heads} == {200, 503}
        assert 2 * MIB <= site.body_memory < 5 * MIB
        assert the_connection(site)._session.queued() < 5 * MIB
        assert (await site.get("/image")).body == IMAGE
    await eventually(lambda: site.body_memory == 0)


async def test_a_large_hot_body_is_not_copied_for_each_stream(site):
    large = noise(4 * MIB)
    site.origin.on("/", reply(large, FRESH))
    index = site.proxy.worker.handler.hot.index

    async def is_hot():
        await site.get(method="HEAD")
        await site.settle()
        return any(each.copy.stored.in_memory for each in index.by_id.values())

    await site.warm()
    await eventually(is_hot)
    async with Http2Client(site.proxy.port, window=100) as client:
        streams = [client.send("/") for _ in range(20)]
        for stream in streams:
            await stream.head()

        assert 0 < the_connection(site)._session.queued() <= site.body_memory < 20 * MIB
        for stream in streams[1:]:
            stream.cancel()
        client.resume()
        assert b"".join([piece async for piece in streams[0].pieces()]) == large
