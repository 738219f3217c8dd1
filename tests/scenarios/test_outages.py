"""What workers serve while Redis is down."""

import contextlib
import math
import signal
import time

import pytest

from benchmarks import live
from tests.support.client import Client, chunk
from tests.support.editions import Editions, frozen, serving_node
from tests.support.origin import head, reply
from tests.support.processes import children_of, send_signal
from tests.support.site import FRESH, MIB, TAGGED, noise, serving
from tests.support.waiting import eventually


@pytest.fixture
async def lenient(start_site, own_redis):
    config = {"redis": {"timeout": 0.3, "outage_grace": "10m"}}
    return await start_site(redis=own_redis, config=config)


@contextlib.asynccontextmanager
async def outage(site):
    with frozen(site.proxy.redis):
        await eventually(lambda: not site.proxy.store.available)
        yield
    await eventually(lambda: site.proxy.store.available)


async def heat(site, target):
    async def is_hot():
        await site.get(target)
        await site.settle()
        return any(hot.until for hot in site.proxy.worker.handler.hot.index.by_id.values())

    await eventually(is_hot)


@pytest.mark.parametrize("size", [10, 2 * MIB])
async def test_hot_copies_are_served_and_new_ones_are_made(lenient, size):
    body = noise(size)
    for path in ("/hot", "/cold"):
        lenient.origin.on(path, serving(body))
    await heat(lenient, "/hot")

    async with outage(lenient):
        for path in ("/hot", "/cold") * 5:
            assert (await lenient.warm(path)).body == body
        assert (await lenient.get("/cold", {"Range": "bytes=2-4"})).body == body[2:5]

    assert [request.target for request in lenient.origin.requests] == ["/hot", "/cold"]


async def test_a_copy_of_a_body_that_had_no_stated_length_has_the_right_one(lenient):
    lenient.origin.on("/", [head(FRESH, chunked=True), chunk(b"hello"), chunk(b"")])

    async with outage(lenient):
        await lenient.warm()
        hit = await lenient.get()

    assert (hit.headers["content-length"], hit.body, lenient.fetches) == ("5", b"hello", 1)


async def test_a_fleet_that_has_not_opted_in_serves_no_copy(start_site, own_redis):
    site = await start_site(redis=own_redis, config={"redis": {"timeout": 0.3}})
    site.origin.on("/", reply(b"x", FRESH))
    await heat(site, "/")

    async with outage(site):
        for _ in range(3):
            await site.warm()

    assert site.fetches == 4


async def test_closed_connections_are_no_outage(start_site, own_redis, caplog):
    site = await start_site(redis=own_redis)
    site.origin.on("/", reply(b"x", FRESH))
    await site.warm()

    for _ in range(3):
        await eventually(lambda: own_redis.client.info("clients")["blocked_clients"])
        own_redis.client.client_kill_filter(_type="normal")
        await site.crowd(5)

    assert site.fetches == 1
    assert "Cannot use Redis" not in caplog.text


async def test_a_copy_is_served_only_for_the_grace(lenient):
    lenient.origin.on("/", reply(b"old", FRESH), reply(b"new", FRESH))
    async with outage(lenient):
        await lenient.warm()
        (hot,) = lenient.proxy.worker.handler.hot.index.by_id.values()
        hot.confirmed_at = time.monotonic() - 590
        assert (await lenient.get()).body == b"old"
        hot.confirmed_at = time.monotonic() - 600
        assert (await lenient.get()).body == b"new"


async def test_variants_do_not_displace_each_other(lenient):
    varying = {**FRESH, "Vary": "X-Theme"}
    lenient.origin.on("/", lambda request: reply(request.headers["x-theme"].encode(), varying))

    async with outage(lenient):
        for theme in ("dark", "light", "blue") * 3:
            assert (await lenient.warm("/", {"X-Theme": theme})).body == theme.encode()

    assert lenient.fetches == 3


async def test_a_stale_copy_is_revalidated_and_a_private_page_is_not_kept(lenient):
    lenient.origin.on("/", serving(noise(MIB)))
    lenient.origin.on("/mine", reply(b"mine", {"Cache-Control": "private, max-age=60"}))

    async with outage(lenient):
        await lenient.warm()
        await lenient.age(61)
        for path in ("/", "/", "/mine", "/mine"):
            assert (await lenient.warm(path)).body in (noise(MIB), b"mine")

    assert lenient.asked("if-none-match") == [None, TAGGED["ETag"], None, None]


async def test_a_post_ends_a_copy_and_so_does_the_end_of_the_outage(lenient):
    editions = Editions(lenient.origin, "/a", "/b")
    async with outage(lenient):
        await lenient.warm("/a")
        await lenient.warm("/b")
        await lenient.get("/a", method="POST")
        assert (await lenient.get("/a")).body == b"/a 1"
        editions.change("/b")

    assert (await lenient.get("/b")).body == b"/b 1"


async def test_a_worker_whose_lease_ran_out_keeps_its_copies_and_misses_no_purge(start_site):
    first = await start_site()
    second = await start_site(origin=first.origin)
    editions = Editions(first.origin, "/a", "/b")
    index = second.proxy.worker.handler.hot.index
    await heat(second, "/a")
    while len(index.by_id) < 2:
        await second.warm("/b")
    editions.change("/a")
    client, workers = first.proxy.redis.client, f"{first.proxy.prefix}:v1:{{fleet}}:workers"

    def leases_have_run_out():
        now, _ = client.time()
        return not client.zcount(workers, (now - 0.5) * 10**6, math.inf)

    while not leases_have_run_out():  # The loop is held, as a busy worker's is.
        time.sleep(0.05)
    await first.purge("url", "site.example/a")

    assert (await second.get("/a")).body == b"/a 1"
    assert [hot.copy.stored.url for hot in index.by_id.values()] == [b"site.example/b"]


@pytest.mark.http1_only
async def test_the_embedded_stores_workers_serve_on_and_hear_each_others_posts(site, tmp_path):
    editions = Editions(site.origin, "/a")
    async with contextlib.AsyncExitStack() as stack:
        node = await serving_node(stack, site.origin, tmp_path, "--workers", "2")
        # Twenty connections reach both workers, but for a chance of one in half a million.
        clients = [await stack.enter_async_context(Client(node.port)) for _ in range(20)]
        store = children_of(node.process.pid, "valkey-server")
        send_signal(store, signal.SIGSTOP)
        stack.callback(send_signal, store, signal.SIGCONT)

        async def all_know():
            return not (await live.read_metrics(node))["tenure_store_up"]

        await eventually(all_know)
        for poster in clients[:3]:
            for client in clients * 2:
                assert (await client.request("/a")).body == editions.body("/a")
            await poster.request("/a", method="POST")

    assert [request.method for request in site.origin.requests] == ["GET", "GET", "POST"] * 3
