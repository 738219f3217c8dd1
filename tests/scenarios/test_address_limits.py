"""Limits for each client address."""

import asyncio
import contextlib

import pytest

from tests.support.certificates import Authority
from tests.support.client import Client
from tests.support.gateway import wired
from tests.support.http2 import Http2Client
from tests.support.origin import Barrier, reply
from tests.support.site import FRESH
from tests.support.waiting import eventually

GREEDY, OTHER = {"X-Forwarded-For": "192.0.2.1"}, {"X-Forwarded-For": "192.0.2.2"}


@pytest.fixture
async def site(start_site):
    limits = {"origin_rate": 0.01, "origin_burst": 2}
    clients = {"trusted_proxies": ["127.0.0.1"], "per_address": limits}
    site = await start_site(caching={"error_grace": "1h", "esi": True}, config={"clients": clients})
    site.origin.on("/", reply(b"page", FRESH))
    return site


async def use_up(site):
    return [await site.warm(f"/?{number}", GREEDY) for number in range(3)]


async def test_random_queries_get_429_and_hits_do_not(site):
    answers = await use_up(site)
    assert [each.status for each in answers] == [200, 200, 429]
    assert 1 <= int(answers[2].headers["retry-after"]) <= 100
    assert {(await site.get("/?0", GREEDY)).status for _ in range(10)} == {200}
    assert (site.fetches, site.shed) == (2, {"address": 1})
    assert (await site.get("/?2", OTHER)).status == 200


@pytest.mark.parametrize(
    ("method", "headers"), [("POST", {}), ("HEAD", {}), ("GET", {"Authorization": "Basic YTpi"})]
)
async def test_no_kind_of_request_gets_past_the_limit(site, method, headers):
    await use_up(site)
    assert (await site.get("/?new", GREEDY | headers, method=method)).status == 429
    assert site.fetches == 2


async def test_a_limited_client_shares_a_fetch_and_fails_none(site):
    await use_up(site)
    site.origin.on("/slow", [barrier := Barrier(), reply(b"slow", FRESH)])
    assert (await site.get("/slow", GREEDY)).status == 429
    first = asyncio.create_task(site.get("/slow", OTHER))
    await barrier.reached()
    second = asyncio.create_task(site.get("/slow", GREEDY))
    await site.waiting(1)
    barrier.open()
    assert [(await each).body for each in (first, second)] == [b"slow", b"slow"]


async def test_a_fragment_counts_only_if_it_reaches_the_origin(site):
    page = b'<esi:include src="/part"/>,<esi:include src="/own" onerror="continue"/>'
    marked = FRESH | {"Content-Type": "text/html", "Surrogate-Control": 'content="ESI/1.0"'}
    site.origin.on("/page", reply(page, marked))
    site.origin.on("/part", reply(b"shared", FRESH))
    site.origin.on("/own", reply(b"own", {"Cache-Control": "private"}))
    await site.warm("/page")
    bodies = [(await site.warm("/page", GREEDY)).body for _ in range(3)]
    assert bodies == [b"shared,own", b"shared,own", b"shared,"]


async def test_a_stale_copy_stands_in(site):
    await use_up(site)
    await site.age(120)
    assert ((await site.get("/?0", GREEDY)).body, site.fetches) == (b"page", 2)


@pytest.mark.parametrize("secure", [False, True])
async def test_connections_past_the_limit_get_429_and_then_a_reset(tmp_path, secure):
    authority = Authority(tmp_path)
    tls = {"listen": "127.0.0.1:0", "certificates": [authority.issue("127.0.0.1")]}
    options = {"ssl": authority.client_context()} if secure else {}
    async with wired(tls=tls, clients={"per_address": {"max_connections": 1}}) as (gateway, _):
        async with gateway.client(**options) as first, gateway.client(**options) as second:
            with contextlib.suppress(ConnectionError):
                async with gateway.client() as third:
                    assert await third.is_closed()
            refused = await second.request()
            assert (refused.status, refused.headers["retry-after"]) == (429, "1")
            async with gateway.client(local_addr=("127.0.0.2", 0)) as neighbour:
                assert (await neighbour.request()).status == 200
            assert (await first.request()).status == 200
        await eventually(lambda: not gateway.metrics.client_connections.labels().value)
        assert (await gateway.fetch()).status == 200


async def test_streams_are_one_connection_and_a_second_gets_429():
    async with (
        wired(clients={"per_address": {"max_connections": 1}}) as (gateway, _),
        Http2Client(gateway.port) as first,
    ):
        answers = await asyncio.gather(*(first.request() for _ in range(5)))
        assert {each.status for each in answers} == {200}
        async with Http2Client(gateway.port) as second:
            assert (await second.request()).status == 429


async def test_connections_count_under_the_address_in_the_proxy_header():
    clients = {"trusted_proxies": ["127.0.0.1"], "proxy_protocol": True}
    async with (
        wired(clients=clients | {"per_address": {"max_connections": 1}}) as (gateway, _),
        contextlib.AsyncExitStack() as stack,
    ):
        statuses = []
        for address in ("192.0.2.1", "192.0.2.2", "192.0.2.1"):
            client = await stack.enter_async_context(Client(gateway.port))
            client.write(f"PROXY TCP4 {address} 192.0.2.9 1000 80\r\n".encode())
            statuses.append((await client.request()).status)
    assert statuses == [200, 200, 429]
