"""The budgets for requests and bodies: past them new work gets 503, and hits go on."""

import asyncio
import tracemalloc

import pytest

from tenure.cache import budgets
from tenure.cache.deliver.pacing import SMALL_PIECE
from tests.support.client import BrokenTransferError, chunk
from tests.support.origin import CLOSE, Barrier, head, reply
from tests.support.site import FRESH, MIB, TAGGED, noise
from tests.support.waiting import eventually

BODY = noise(1_000_000)
PRIVATE = {"Cache-Control": "private"}
OTHER = {"Host": "other.example"}
SCRIPTS = {
    "length": reply(BODY, FRESH),
    "chunked": [head(FRESH, chunked=True), chunk(BODY), chunk(b"")],
    "private": reply(BODY, PRIVATE),
    "private and chunked": [head(PRIVATE, chunked=True), chunk(BODY), chunk(b"")],
}


@pytest.fixture
def start_two(start_site):
    """A site whose proxy also serves other.example, from the same origin."""

    async def start(**clients):
        origin = (await start_site()).origin
        publishers = {
            name: {"hosts": [f"{name}.example"], "origins": [origin.url]}
            for name in ("site", "other")
        }
        config = {"publishers": publishers, "clients": clients}
        return await start_site(origin=origin, config=config)

    return start


async def stall_one_by_one(site, count, path="/large"):
    """Each begins when the one before it has been sent all that the kernel takes."""
    clients = []
    for number in range(count):
        clients.append(await site.stall(f"{path}?{number}"))
        seen = None
        while seen != (seen := (site.body_memory, site.fetches)):
            await asyncio.sleep(0.01)
    return clients


def assert_overloaded(response):
    assert (response.status, response.headers["retry-after"]) == (503, "1")
    assert response.headers["cache-status"] == "Tenure; detail=overloaded"


async def test_past_the_budget_of_requests_only_new_origin_work_is_refused(start_site):
    config = {"clients": {"max_origin_requests": 5}}
    site = await start_site(config=config, caching={"error_grace": "1h"})
    barrier = Barrier()
    site.origin.on("/hung", [barrier, reply(b"late", FRESH)])
    site.origin.on("/page", reply(b"page", FRESH))
    await site.warm("/page?stale")
    await site.age(61)
    await site.warm("/page?fresh")
    crowd = site.crowd(5, "/hung")
    await site.waiting(4)

    assert_overloaded(await site.get("/hung"))
    assert_overloaded(await site.get("/page?cold"))
    assert_overloaded(await site.get("/page", method="POST"))
    assert [(await site.get(f"/page?{each}")).body for each in ("fresh", "stale")] == [b"page"] * 2
    barrier.open()
    assert {response.body for response in await crowd} == {b"late"}
    assert (await site.get("/page?cold")).body == b"page"
    assert (site.shed, site.fetches) == ({"requests": 3}, 4)


async def test_one_publishers_hung_origin_leaves_room_for_anothers_requests(start_two):
    site = await start_two(max_origin_requests=100)
    hung, slow = Barrier(), Barrier()
    site.origin.on("/hung", [hung, reply(b"late", FRESH)])
    site.origin.on("/slow", [slow, reply(b"page", FRESH)])
    crowd = site.crowd(120, "/hung")
    await eventually(lambda: site.shed == {"requests": 30})
    others = site.crowd(10, "/slow", OTHER)
    await site.waiting(89 + 9)
    slow.open()

    assert {response.body for response in await others} == {b"page"}
    hung.open()
    assert sum(response.body == b"late" for response in await crowd) == 90


@pytest.mark.parametrize("kind", [*SCRIPTS, "stored"])
async def test_stalled_clients_stay_within_the_budget_and_still_get_their_bodies(start_site, kind):
    site = await start_site(config={"clients": {"max_body_memory": "4MiB"}})
    site.origin.on("/large", SCRIPTS.get(kind, SCRIPTS["length"]))
    for number in range(20 if kind == "stored" else 0):
        await site.warm(f"/large?{number}")
    clients = await stall_one_by_one(site, 20)

    await eventually(lambda: 10 * SMALL_PIECE / 2 < site.body_memory < 4 * MIB)
    responses = await asyncio.gather(*(client.resume().response() for client in clients))
    assert [response.body == BODY for response in responses] == [True] * 20
    assert (site.fetches, site.shed) == (20, {})
    await eventually(lambda: site.body_memory == 0)


@pytest.mark.parametrize("kind", SCRIPTS)
async def test_with_no_room_on_disk_one_publishers_new_fetches_are_refused(
    start_two, monkeypatch, kind
):
    monkeypatch.setattr(budgets.Budget, "resize", without_disk(budgets.Budget.resize))
    site = await start_two(max_body_memory="4MiB")
    site.origin.on("/large", SCRIPTS[kind])
    site.origin.on("/page", reply(BODY, FRESH))
    site.origin.on("/small", reply(b"page", FRESH))
    await site.warm("/page")
    clients = []
    while not site.shed:
        clients += await stall_one_by_one(site, 1, f"/large?{len(clients)}")

    assert_overloaded(await site.get("/small"))
    assert (await site.get("/page")).body == BODY
    assert (await site.get("/small", OTHER)).body == b"page"
    assert (await site.get("/page", OTHER)).body == BODY
    assert site.body_memory < 6 * MIB
    for client in clients:
        client.leave()
    await eventually(lambda: site.body_memory == 0)
    assert (await site.get("/small")).body == b"page"


def without_disk(resize):
    return lambda self, limit, shared: resize(self, limit * (limit < budgets.DISK_LIMIT), shared)


async def test_a_reply_that_breaks_after_it_was_spilled_is_a_broken_transfer(start_site):
    site = await start_site(config={"clients": {"max_body_memory": "1MiB"}})
    site.origin.on("/cut", [head(PRIVATE, chunked=True), chunk(BODY), CLOSE])
    site.proxy.metrics.body_memory_bytes.labels().inc(MIB // 2)
    client = await site.stall("/cut")
    await eventually(lambda: site.fetches and not site.origin.open_connections)

    with pytest.raises(BrokenTransferError):
        await client.resume().response()


async def test_a_crowd_that_stalls_on_one_small_body_is_charged_for_it_once(site, monkeypatch):
    barrier, body, manager = Barrier(), BODY[:250_000], site.proxy.worker.manager
    offer = manager.offer

    async def offer_late(*arguments, **options):
        await barrier.hold()
        return await offer(*arguments, **options)

    monkeypatch.setattr(manager, "offer", offer_late)
    site.origin.on("/", reply(body, FRESH))
    await site.get()
    clients = [await site.stall() for _ in range(20)]
    await eventually(lambda: site.results.get("hit") == 20)
    barrier.open()
    await site.settle()

    assert site.body_memory == len(body)
    assert {(await client.resume().response()).body for client in clients} == {body}


async def test_a_crowd_that_waits_for_a_revalidation_holds_the_stale_body_once(site):
    barrier, body = Barrier(), BODY[:250_000]
    site.origin.on("/", reply(body, TAGGED), [barrier, reply(status=304)])
    await site.get()
    await site.age(61)
    tracemalloc.start()
    try:
        clients = [await site.begin() for _ in range(40)]
        await site.waiting(39)
        held, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()

    assert site.body_memory == len(body)
    assert held < 20 * len(body)
    barrier.open()
    assert {(await client.response()).body for client in clients} == {body}
    await eventually(lambda: site.body_memory == 0)


async def test_uploads_that_wait_for_an_origin_count_as_bodies(start_site):
    config = {"clients": {"max_body_memory": "1MiB"}}
    site = await start_site(config=config, proxy={"max_connections": 1})
    hung = Barrier()
    site.origin.on("/", [hung, reply(b"done")])
    first = await site.begin()
    await hung.reached()
    uploads = []
    for number in range(1, 19):
        uploads.append(asyncio.create_task(site.get(method="PUT", body=BODY[:60_000])))
        await eventually(lambda number=number: site.body_memory == number * 60_000)

    assert_overloaded(await site.get(method="PUT", body=b"more"))
    hung.open()
    assert {each.body for each in await asyncio.gather(first.response(), *uploads)} == {b"done"}
    await eventually(lambda: site.body_memory == 0)


async def test_background_refreshes_leave_half_the_connections_to_clients(start_site):
    site = await start_site(caching={"grace": "1h"}, proxy={"max_connections": 4})
    barrier = Barrier()
    site.origin.on("/stale", *[reply(b"old", FRESH)] * 10, [barrier, reply(b"new", FRESH)])
    site.origin.on("/cold", reply(b"page", FRESH))
    targets = [f"/stale?{number}" for number in range(10)]
    for target in targets:
        await site.warm(target)
    await site.age(61)

    assert [(await site.get(target)).body for target in targets] == [b"old"] * 10
    assert (await site.get("/cold")).body == b"page"
    assert barrier.arrivals == 2
    barrier.open()
    await site.settle()
    assert [(await site.warm(targets[-1])).body for _ in range(2)] == [b"old", b"new"]


async def behind_a_busy_connection(start_site, **caching):
    """A site whose only connection to the origin is held until the barrier opens."""
    site = await start_site(proxy={"max_connections": 1}, caching=caching)
    barrier = Barrier()
    site.origin.on("/busy", [barrier, reply(b"busy", FRESH)])
    site.origin.on("/page", reply(b"page", FRESH))
    await site.stall("/busy")
    await barrier.reached()
    return site, barrier


async def leave(site, clients):
    before = sum(site.results.values())
    for client in clients:
        client.leave()
    await eventually(lambda: sum(site.results.values()) == before + len(clients))


async def test_unsent_fetches_are_dropped_with_their_last_clients(start_site):
    site, barrier = await behind_a_busy_connection(start_site)
    leaders = [await site.begin(f"/page?{number}") for number in range(50)]
    followers = [await site.begin(f"/page?{number}") for number in range(50)]
    await site.waiting(50)
    await leave(site, leaders)
    await leave(site, followers[1:])
    barrier.open()

    assert (await followers[0].response()).body == b"page"
    assert (await site.warm("/page?7")).body == b"page"
    assert [each.target for each in site.origin.requests] == ["/busy", "/page?0", "/page?7"]


async def test_another_worker_takes_over_from_a_dropped_fetch(start_site):
    site, barrier = await behind_a_busy_connection(start_site)
    other = await start_site(origin=site.origin, caching={"shared_fetch_timeout": "1h"})
    await eventually(lambda: not site.proxy.store.membership.alone)
    clients = [await site.begin("/page") for _ in range(2)]
    await site.waiting(1)
    await eventually(lambda: len(site.proxy.keys("c:*")) == 2)
    crowd = other.crowd(3, "/page")
    await other.waiting(2)
    await leave(site, clients)

    assert {response.body for response in await crowd} == {b"page"}
    barrier.open()
    await site.settle()
    assert len(site.origin.requests_for("/page")) == 1


async def test_a_fetch_that_waits_for_a_connection_is_not_taken_for_late(start_site):
    site, barrier = await behind_a_busy_connection(start_site, shared_fetch_timeout="300ms")
    crowd = site.crowd(5, "/page")
    await site.waiting(4)
    await asyncio.sleep(0.7)
    barrier.open()

    assert {response.body for response in await crowd} == {b"page"}
    assert site.waits == {"served": 4}
