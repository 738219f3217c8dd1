"""What a crowd, a flood or a stalled worker does to fetches."""

import asyncio
import time

import pytest

from tenure.origin.reply import OriginError
from tenure.rules.messages import Request
from tests.support.blocking import BlockingOrigin, notify
from tests.support.certificates import Authority
from tests.support.client import chunk
from tests.support.gateway import Gateway, wired
from tests.support.origin import Barrier, Origin, head, reply
from tests.support.waiting import eventually


def get(target="/"):
    return Request(b"GET", target.encode(), [], {}, b"site.example")


async def test_a_full_queue_refuses_at_once_and_a_cancelled_fetch_frees_its_place():
    async with wired(proxy={"max_connections": 1, "max_queue": 2}) as (gateway, origin):
        origin.on("/0", [barrier := Barrier(), reply()])
        sent = []

        def begin(number):
            fetch = gateway.pool.fetch(get(f"/{number}"), on_send=lambda: sent.append(number))
            return asyncio.create_task(fetch)

        fetches = [begin(number) for number in range(3)]
        await barrier.reached()
        with pytest.raises(OriginError) as refusal:
            await begin(3)
        assert (refusal.value.status, gateway.origin_errors("busy"), sent) == (503, 1, [0])
        fetches.pop(1).cancel()
        fetches.append(begin(4))
        barrier.open()
        await asyncio.gather(*fetches)
        assert sent == [0, 2, 4]
        assert [request.target for request in origin.requests] == ["/0", "/2", "/4"]


@pytest.mark.parametrize("secure", [False, True])
async def test_a_flood_of_tiny_chunks_takes_a_bounded_part_of_each_turn(tmp_path, secure):
    def flood(peer):
        peer.sendall(head(chunked=True) + chunk(b"x") * 40_000 + chunk(b""))
        notify(peer)

    async def read():
        answer = await gateway.pool.fetch(get())
        while data := await answer.read():
            sizes[-1] += len(data)

    authority, sizes = Authority(tmp_path), [0]
    with BlockingOrigin(flood, authority.server_context("127.0.0.1") if secure else None) as origin:
        async with Gateway([origin], {"tls": {"ca": authority.path}}) as gateway:
            readers = asyncio.gather(*(read() for _ in range(5)))
            while not readers.done():
                sizes.append(0)
                await asyncio.sleep(0)
            await readers
    assert sum(sizes) == 200_000
    assert max(sizes) < 8000


async def test_a_flood_of_hints_takes_a_bounded_part_of_each_turn():
    counts = [0]

    def count(_):
        counts[-1] += 1

    async with wired() as (gateway, origin):
        origin.on("/", [head(status=103) * 5000, reply()])
        fetch = asyncio.create_task(gateway.pool.fetch(get(), on_informational=count))
        while not fetch.done():
            counts.append(0)
            await asyncio.sleep(0)
        assert (fetch.result().response.status, sum(counts)) == (200, 5000)
        assert max(counts) < 500


async def test_a_stalled_worker_does_not_take_a_waiting_response_for_silence():
    async def stall(_):
        time.sleep(1.2)
        await asyncio.sleep(0.01)

    async with wired(proxy={"response_timeout": "1s"}) as (gateway, origin):
        origin.on("/", [stall, head(length=2), stall, b"ok"])
        assert (await gateway.fetch()).body == b"ok"


async def test_a_stalled_worker_does_not_take_a_handshake_or_a_check_for_too_slow(tmp_path):
    authority, stalls = Authority(tmp_path), [1.2]
    context = authority.server_context("127.0.0.1")
    context.sni_callback = lambda *_: time.sleep(stalls.pop() if stalls else 0)
    health = {"path": "/up", "failures": 1, "interval": "1h"}
    proxy = {"connect_timeout": "1s", "tls": {"ca": authority.path}, "health": health}
    async with Origin(reply(b"ok"), tls=context) as origin, Gateway([origin], proxy) as gateway:
        assert (await gateway.pool.fetch(get())).response.status == 200
        await eventually(lambda: origin.requests_for("/up"))
        assert gateway.pool.health()[0].healthy
