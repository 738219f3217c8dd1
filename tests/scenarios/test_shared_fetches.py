"""Many clients, one fetch."""

import asyncio

import pytest

from tests.support.client import BrokenTransferError, chunk
from tests.support.origin import CLOSE, RESET, Barrier, head, reply
from tests.support.site import FRESH, MIB, TAGGED, in_halves, noise
from tests.support.waiting import eventually


async def test_a_thousand_clients_make_one_origin_request(site, many_files):
    barrier = Barrier()
    site.origin.on("/", [barrier, reply(b"page", FRESH)])
    crowd = site.crowd(1000)
    await site.waiting(999)
    barrier.open()
    responses = await crowd

    assert {response.body for response in responses} == {b"page"}
    assert sum("collapsed" in each.headers["cache-status"] for each in responses) == 999
    assert (site.fetches, site.results) == (1, {"miss": 1, "shared": 999})


async def test_two_workers_make_one_origin_request(start_site):
    one = await start_site()
    other = await start_site(origin=one.origin)
    barrier = Barrier()
    one.origin.on("/", [barrier, reply(b"page", FRESH)])
    first = one.crowd(3)
    await barrier.reached()
    second = other.crowd(3)
    await other.waiting(2)
    barrier.open()

    assert {response.body for response in await first + await second} == {b"page"}
    assert one.fetches == 1


async def test_clients_share_one_revalidation(site):
    barrier = Barrier()
    site.origin.on("/", reply(b"page", TAGGED), [barrier, reply(status=304)])
    await site.get()
    await site.age(61)
    crowd = site.crowd(5)
    await site.waiting(4)
    barrier.open()

    assert {(response.status, response.body) for response in await crowd} == {(200, b"page")}
    assert (site.fetches, site.results) == (2, {"miss": 1, "revalidated": 1, "shared": 4})


async def test_a_late_client_streams_the_body_as_it_arrives(site):
    barrier = Barrier()
    site.origin.on("/", in_halves(b"firstlater", barrier))
    await (await site.begin()).head()
    late = await site.begin()
    await late.head()

    assert await late.reader.readexactly(5) == b"first"
    barrier.open()
    assert await late.reader.readexactly(5) == b"later"
    assert site.fetches == 1


async def test_a_client_that_reads_nothing_slows_nobody(site):
    body, barrier = noise(20 * MIB), Barrier()
    site.origin.on("/", [barrier, reply(body, FRESH)])
    stalled = await site.begin()
    await barrier.reached()
    quick = site.crowd(1)
    await site.waiting(1)
    barrier.open()

    assert (await quick)[0].body == body
    await site.settle()
    assert len(site.proxy.stored()) == 1
    assert (await stalled.response()).body == body
    assert site.fetches == 1


@pytest.mark.parametrize("before_head", [True, False])
async def test_a_fetch_outlives_the_client_that_began_it(site, before_head):
    body, barrier = noise(2 * MIB), Barrier()
    site.origin.on("/", [barrier, reply(body, FRESH)] if before_head else in_halves(body, barrier))
    client = await site.begin()
    await barrier.reached()
    client.leave()
    await eventually(lambda: site.results)
    barrier.open()
    await site.settle()

    assert (await site.get()).body == body
    assert (site.fetches, site.results["hit"]) == (1, 1)


async def test_a_private_response_whose_client_has_left_is_dropped(site):
    barrier = Barrier()
    site.origin.on("/", [barrier, head({"Cache-Control": "private"}, length=10), b"half"])
    client = await site.begin()
    await barrier.reached()
    client.leave()
    await eventually(lambda: site.results)
    barrier.open()

    assert await eventually(lambda: site.origin.open_connections == 0)


@pytest.mark.parametrize("ending", [CLOSE, RESET], ids=["close", "reset"])
@pytest.mark.parametrize(
    "start",
    [head(FRESH, length=8) + b"half", head(FRESH, chunked=True) + chunk(b"half")],
    ids=["length", "chunked"],
)
async def test_an_origin_that_dies_halfway_breaks_the_transfer_and_stores_nothing(
    site, start, ending
):
    barrier = Barrier()
    site.origin.on("/", [start, barrier, ending], reply(b"complete", FRESH))
    clients = [await site.begin(), await site.begin()]
    heads = [await client.head() for client in clients]
    barrier.open()

    for client, received in zip(clients, heads, strict=True):
        with pytest.raises(BrokenTransferError):
            [piece async for piece in client.pieces(received)]
    await site.settle()
    assert (site.proxy.stored(), site.refusals) == ([], {"incomplete": 1})
    assert (await site.get()).body == b"complete"


async def test_waiters_on_a_hung_fetch_are_released_at_the_deadline(start_site):
    site = await start_site(caching={"shared_fetch_timeout": "300ms"})
    hang = Barrier()
    site.origin.on("/", [hang, CLOSE], reply(b"page", FRESH))
    await site.begin()
    await hang.reached()

    assert {response.body for response in await site.crowd(20)} == {b"page"}
    assert (await site.get()).body == b"page"
    assert (site.fetches, site.waits["timed_out"]) == (2, 1)
    hang.open()


async def test_a_body_that_has_stalled_takes_no_more_clients(start_site):
    site = await start_site(caching={"shared_fetch_timeout": "20ms"})
    hang = Barrier()
    site.origin.on("/", in_halves(b"slow", [hang, CLOSE]), reply(b"page", FRESH))
    await (await site.begin()).head()

    async def fetched_again():
        await (await site.begin()).head()
        return site.fetches == 2

    await eventually(fetched_again)
    assert (await site.get()).body == b"page"
    hang.open()


@pytest.mark.parametrize(("second", "status"), [(reply(b"page", FRESH), 200), (CLOSE, 502)])
async def test_waiters_on_a_failed_fetch_share_one_more(site, second, status):
    first, retry = Barrier(), Barrier()
    site.origin.on("/", [first, b"garbage\r\n\r\n", CLOSE], [retry, second])
    leader = await site.begin()
    await first.reached()
    crowd = site.crowd(5)
    await site.waiting(5)
    first.open()
    await retry.reached()
    await site.waiting(4)
    retry.open()

    assert (await leader.response()).status == 502
    assert {response.status for response in await crowd} == {status}
    assert site.fetches == 2


async def test_a_url_known_to_be_uncacheable_does_not_queue_until_it_changes(site):
    barrier, private = Barrier(), reply(b"mine", {"Cache-Control": "private"})
    site.origin.on("/", private, *[[barrier, private]] * 5, reply(b"ours", FRESH))
    await site.get()
    crowd = site.crowd(5)
    await barrier.reached(5)
    barrier.open()
    await crowd

    assert [(await site.get()).body for _ in range(2)] == [b"ours", b"ours"]
    assert (site.fetches, site.waits) == (7, {})


async def test_without_redis_every_request_is_answered_and_fetches_are_shared(
    start_site, own_redis
):
    site = await start_site(redis=own_redis)
    barrier = Barrier()
    site.origin.on("/", [barrier, reply(b"page", FRESH)])
    site.origin.on("/form", reply(b"done"))
    await asyncio.to_thread(own_redis.stop)
    crowd = site.crowd(10)
    await site.waiting(9)
    barrier.open()

    assert {response.body for response in await crowd} == {b"page"}
    assert site.fetches == 1
    assert (await site.get("/form", method="POST", body=b"a")).body == b"done"
