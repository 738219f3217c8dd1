"""The hot tier: when a copy is made, and everything that ends it."""

import asyncio
import time

import pytest

from tenure.cache.hot import tier
from tenure.rules.messages import Request
from tests.support.origin import reply
from tests.support.site import FRESH, MIB, TAGGED, noise, serving
from tests.support.waiting import eventually


def copies(site):
    """The targets of the copies that may be served now."""
    held = site.proxy.worker.handler.hot.index.by_id.values()
    urls = [hot.copy.stored.url for hot in held if hot.until > time.monotonic()]
    return sorted(url.decode().removeprefix("site.example") for url in urls)


async def heat(site, target="/", headers=None):
    before = len(copies(site))

    async def is_hot():
        await site.get(target, headers)
        await site.settle()
        return len(copies(site)) > before

    await eventually(is_hot)
    await site.get(target, headers)  # Its answer is kept for repeating, which must end too.


def count_lookups(site, monkeypatch):
    lookups, look_up = [], site.proxy.store.lookup
    monkeypatch.setattr(site.proxy.store, "lookup", lambda id: lookups.append(id) or look_up(id))
    return lookups


@pytest.fixture
def long_lease(monkeypatch):
    """So that no copy ends merely because the test was slow."""
    monkeypatch.setattr(tier, "LEASE", 1000)


@pytest.fixture
async def workers(start_site, long_lease):
    first = await start_site()
    first.origin.on("/a/page", reply(b"old", {**FRESH, "xkey": "news"}), reply(b"new", FRESH))
    second = await start_site(origin=first.origin)
    await heat(first, "/a/page")
    await heat(second, "/a/page")
    return first, second


async def test_a_busy_object_is_served_without_redis_and_its_hits_count(
    site, long_lease, monkeypatch
):
    site.origin.on("/", serving(b"hello"))
    await heat(site)
    lookups, hits = count_lookups(site, monkeypatch), site.results["hit"]

    whole = await site.crowd(20)
    unchanged = await site.get("/", {"If-None-Match": TAGGED["ETag"]})
    part = await site.get("/", {"Range": "bytes=1-2"})
    await site.settle()

    assert {response.body for response in whole} == {b"hello"}
    assert (unchanged.status, part.body, lookups) == (304, b"el", [])
    assert site.results["hit"] == hits + 22
    id, state = site.proxy.stored()[0].id, site.proxy.worker.manager.state
    lines, _ = await site.proxy.store.ledger.read([id])
    assert state.track(lines[id]).score == pytest.approx(hits + 23, rel=0.2)


async def test_a_large_body_is_held_whole_and_let_go(site, long_lease):
    body, held = noise(2 * MIB), site.proxy.worker.handler.hot.large_bodies
    site.origin.on("/", serving(body))
    await heat(site)
    assert held.size == len(body)

    assert (await site.get()).body == body
    assert (await site.get("/", {"Range": f"bytes={MIB}-"})).body == body[MIB:]
    await site.purge("url", "site.example/")

    assert site.fetches == 1
    assert held.size == 0


async def test_objects_hit_once_get_no_copy(site):
    for page in range(20):
        site.origin.on(f"/{page}", reply(b"x", FRESH))
        await site.warm(f"/{page}")
        await site.get(f"/{page}")
    await site.settle()

    assert site.results["hit"] == 20
    assert site.proxy.metrics.hot_tier_bytes.labels().value == 0


async def test_zero_turns_it_off(start_site):
    site = await start_site(config={"cache": {"hot_tier": 0}})
    site.origin.on("/", reply(b"", FRESH))
    await site.warm()
    await site.crowd(10)
    await site.settle()

    assert copies(site) == []


@pytest.mark.parametrize("soft", [False, True])
@pytest.mark.parametrize(
    ("kind", "value"),
    [("url", "site.example/a/page"), ("prefix", "/a/"), ("tag", "news"), ("publisher", "")],
)
async def test_a_purge_has_reached_every_worker_when_it_returns(workers, kind, value, soft):
    first, second = workers

    await first.purge(kind, value, soft)

    assert copies(first) == copies(second) == []
    assert (await second.get("/a/page")).body == b"new"


async def test_a_post_invalidates_every_workers_copy_and_no_other(workers):
    first, second = workers
    first.origin.on("/other", reply(b"other", FRESH))
    await heat(second, "/other")

    await first.get("/a/page", method="POST")

    assert copies(second) == ["/other"]


async def test_a_newer_response_ends_the_copy_here_at_once_and_elsewhere_at_the_booking(workers):
    first, second = workers

    await first.warm("/a/page", {"Cache-Control": "no-cache"})
    assert (await first.get("/a/page")).body == b"new"
    await second.get("/a/page")
    await second.settle()

    assert (await second.get("/a/page")).body == b"new"


async def test_a_lookup_that_a_purge_overtakes_makes_no_copy(site, long_lease, monkeypatch):
    site.origin.on("/", reply(b"old", FRESH), reply(b"new", FRESH))
    await site.warm()
    await site.get()
    look_up = site.proxy.store.lookup

    async def overtaken(id):
        found = await look_up(id)
        await site.purge("url", "site.example/")
        return found

    with monkeypatch.context() as patch:
        patch.setattr(site.proxy.store, "lookup", overtaken)
        assert (await site.get()).body == b"old"
    await site.settle()

    assert copies(site) == []
    assert (await site.get()).body == b"new"


async def test_a_copy_ends_when_redis_has_lost_its_object(workers):
    first, _ = workers
    first.proxy.redis.client.delete(*first.proxy.keys("o:*"))

    await first.get("/a/page")
    await first.settle()

    assert copies(first) == []


async def test_a_copy_is_not_served_past_its_freshness(workers):
    first, _ = workers
    await first.age(61)

    assert (await first.get("/a/page")).body == b"new"


async def test_a_copy_is_not_served_past_its_timer(start_site, long_lease):
    config = {"control": {"max_timer": "400ms"}}
    first = await start_site(config=config)
    second = await start_site(config=config, origin=first.origin)  # It does not sweep.
    first.origin.on("/", reply(b"x", FRESH))
    await heat(second)
    fetches = first.fetches

    await eventually(lambda: not second.proxy.keys("o:*"))
    await second.get()

    assert first.fetches == fetches + 1


async def test_an_unconfirmed_copy_is_not_served(site, monkeypatch):
    monkeypatch.setattr(tier, "LEASE", 0.2)
    site.origin.on("/", reply(b"x", FRESH))
    await heat(site)
    lookups = count_lookups(site, monkeypatch)

    await asyncio.sleep(0.2)
    await site.get()

    assert len(lookups) == 1


async def test_one_lookup_renews_a_copy_after_a_pause(site, long_lease, monkeypatch):
    site.origin.on("/", reply(b"x", FRESH))
    await heat(site)
    await site.settle()
    (hot,) = site.proxy.worker.handler.hot.index.by_id.values()
    monkeypatch.setattr(site.proxy.worker.manager.hits, "after_recording", None)
    lookups, hot.until = count_lookups(site, monkeypatch), 0.0

    for _ in range(3):
        await site.get()

    assert len(lookups) == 1


async def test_a_worker_that_is_out_of_touch_waits_before_it_serves_a_copy(workers, monkeypatch):
    first, _ = workers
    membership = first.proxy.store.membership

    with monkeypatch.context() as patch:
        patch.setattr(membership, "renew", lambda _: None)
        membership.in_touch_until = 0.0
        asking = asyncio.create_task(first.get("/a/page"))
        await eventually(lambda: membership._waiters)
        assert not asking.done()

    assert (await asking).body == b"old"
    assert first.fetches == 1


async def test_a_reload_ends_every_copy(workers):
    first, _ = workers
    worker = first.proxy.worker

    await worker.apply(worker.settings)

    assert copies(first) == []
    assert first.proxy.metrics.hot_tier_bytes.labels().value == 0


async def test_a_purge_reaches_a_copy_of_a_variant_that_has_left_the_store(start_site, long_lease):
    first = await start_site()
    second = await start_site(origin=first.origin)
    varying = {**FRESH, "Vary": "Accept-Encoding"}
    first.origin.on("/", reply(b"old", varying), reply(b"new", varying))
    await heat(second)
    await first.proxy.store.discard(first.proxy.stored()[0])
    await eventually(lambda: not first.proxy.keys("c:*"))

    await first.purge("url", "site.example/")

    assert (await second.get()).body == b"new"


async def test_a_connection_that_must_copy_is_not_given_a_large_body_at_once(site, long_lease):
    site.origin.on("/", serving(noise(MIB)))
    await heat(site)
    request = Request(b"GET", b"/", [], {}, b"site.example")
    answer_at_once = site.proxy.worker.handler.answer_at_once

    assert answer_at_once(request, False) is None
    assert len(answer_at_once(request, True).body) == MIB


async def test_an_uncacheable_page_skips_lookups_until_it_is_stored(site, monkeypatch):
    private = reply(b"private", {"Cache-Control": "private"})
    site.origin.on("/", *[private] * 5, reply(b"public", FRESH))
    now = site.proxy.clock()
    monkeypatch.setattr(type(site.proxy.clock), "__call__", lambda _: now)
    lookups = count_lookups(site, monkeypatch)

    for _ in range(6):
        await site.warm()
    assert len(lookups) == 2

    assert (await site.get()).body == b"public"
    assert site.fetches == 6
