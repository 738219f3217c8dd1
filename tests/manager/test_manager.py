"""The controller against a real Redis. The clock is the test's, so Redis expires nothing itself."""

import asyncio
import random
from itertools import accumulate

import pytest

from tenure.control.offer_outcomes import Admission
from tenure.control.tracked import TrackedObject
from tenure.store.keys import Keys
from tenure.store.objects import CHUNK_SIZE
from tenure.store.purging.purges import Purge, PurgeKind
from tests.support.managers import DrivenManager
from tests.support.stores import MemoryBody, Stores, make_object

STEP = 100.0


@pytest.fixture
async def stores(shared_redis):
    async with Stores(shared_redis) as opened:
        yield opened


def manager_for(stores, store=None, **cache):
    return DrivenManager(stores, store or stores.first, cache=cache)


async def run_zipf(stores, workers, requests, objects=600, seed=1):
    """Returns the hit ratio and the mean occupancy of the second half."""
    generator = random.Random(seed)
    weights = list(accumulate(rank**-0.8 for rank in range(1, objects + 1)))
    hits, occupancies = [], []
    for _ in range(requests // 10):
        stores.now += STEP
        paths = generator.choices(range(objects), cum_weights=weights, k=10)
        hits += await asyncio.gather(*(generator.choice(workers).request(f"/{p}") for p in paths))
        for worker in workers:
            await worker.tick()
        occupancies.append((await workers[0].occupancy()).objects)
    hits, occupancies = hits[len(hits) // 2 :], occupancies[len(occupancies) // 2 :]
    return sum(hits) / len(hits), sum(occupancies) / len(occupancies)


async def test_two_workers_hold_occupancy_at_the_target_under_one_price(stores):
    config = {"capacity": "150objects", "headroom": 0.5, "utility": "lru"}
    workers = [manager_for(stores, **config), manager_for(stores, await stores.open(), **config)]

    hit_ratio, occupancy = await run_zipf(stores, workers, 4000)

    assert occupancy == pytest.approx(100, rel=0.08)
    # Che's approximation gives 0.43 for this workload.
    assert hit_ratio == pytest.approx(0.43, abs=0.05)
    assert workers[0].manager.controller.alpha == workers[1].manager.controller.alpha > 0
    assert sum(worker.metrics.expiries.labels("news").value for worker in workers) > 1000


@pytest.mark.parametrize(("utility", "resets"), [("lru", True), ("fifo", False)])
async def test_the_ttl_is_the_timer_and_only_a_reset_timer_restarts_on_a_hit(
    stores, utility, resets
):
    worker = manager_for(stores, capacity="60objects", headroom=0.5, utility=utility)
    await run_zipf(stores, [worker], 600)
    timer = 1 / worker.manager.controller.alpha
    await worker.request("/new")
    key = Keys(stores.settings.prefix).object(make_object("/new").id)
    assert stores.client.pttl(key) / 1000 == pytest.approx(timer, rel=0.05)
    began = stores.now

    stores.now += timer / 2
    assert await worker.request("/new")
    await worker.tick()

    started = TrackedObject("", "", "", 0, history=(await worker.entry("/new")).history).began
    assert started == pytest.approx(stores.now if resets else began, abs=0.01)


async def test_the_hard_limit_holds_between_ticks_and_takes_the_soonest_timers(stores):
    worker = manager_for(stores, capacity="100KB", utility="lru")
    for number in range(40):
        stores.now += 1
        await asyncio.gather(*(worker.offer(f"/{number}/{n}", bytes(2000)) for n in range(3)))
        assert (await worker.occupancy()).bytes <= 100_000

    assert (await worker.occupancy()).bytes > 95_000
    assert not (await worker.entry("/0/0")).version
    assert (await worker.entry("/39/0")).version
    assert worker.metrics.evictions.labels("news").value == 120 - (await worker.occupancy()).objects


async def test_a_smaller_capacity_is_reached_by_the_next_leader(stores):
    before = manager_for(stores, capacity="1000objects")
    for number in range(300):
        await before.offer(f"/{number}")
    after = manager_for(stores, await stores.open(), capacity="50objects")

    await after.tick()

    assert 0 < (await after.occupancy()).objects <= 50


async def test_a_restart_keeps_the_price(stores):
    config = {"capacity": "60objects", "headroom": 0.5, "utility": "lru"}
    before = manager_for(stores, **config)
    await run_zipf(stores, [before], 600)
    await before.manager.close()
    after = manager_for(stores, await stores.open(), **config)

    await after.tick()

    assert after.manager.controller.alpha == pytest.approx(before.manager.controller.alpha)
    assert after.metrics.alpha.labels().value > 0


async def test_an_object_is_not_kept_beyond_its_use(stores):
    worker = manager_for(stores)
    await worker.offer("/a", keep_until=stores.now + 500)
    await worker.request("/a")
    await worker.tick()

    assert (await worker.entry("/a")).deadline == stores.now + 500
    assert await worker.offer("/b", keep_until=stores.now) is Admission.NO_TIMER


async def test_hits_recorded_by_two_workers_at_once_all_reach_the_history(stores):
    workers = [manager_for(stores, utility="lfu")]
    workers += [manager_for(stores, await stores.open(), utility="lfu")]
    await workers[0].request("/a")

    async def samples():
        return TrackedObject("", "", "", 0, history=(await workers[0].entry("/a")).history).samples

    before = await samples()
    stores.now += 1
    for worker in workers * 3:
        await worker.request("/a")
    for _ in range(2):
        await asyncio.gather(*(worker.tick() for worker in workers))

    assert await samples() == pytest.approx(before + 6)


async def test_a_large_object_makes_room_for_its_chunks(stores):
    worker = manager_for(stores, capacity=10 * CHUNK_SIZE, utility="lru")
    for number in range(9):
        await worker.offer(f"/{number}", bytes(CHUNK_SIZE))
    stores.now += 1

    assert await worker.offer("/large", bytes(2 * CHUNK_SIZE)) is Admission.STORED
    assert (await worker.occupancy()).bytes <= 10 * CHUNK_SIZE


async def test_a_large_object_that_was_purged_meanwhile_leaves_no_chunks(stores):
    worker = manager_for(stores)
    body = bytes(2 * CHUNK_SIZE)
    stored = make_object("/large", body)
    lock = await stores.first.lock(stored.id)
    await stores.first.purge(Purge(PurgeKind.URL, "news", stored.url))

    admission = await worker.manager.offer(stored, lock, keep_until=None, body=MemoryBody(body))

    assert (admission, stores.keys("*:b:*")) == (Admission.PURGED, [])


@pytest.mark.parametrize(("size", "count"), [(50_000, 200), (300_000, 64)])
async def test_a_redis_smaller_than_the_capacity_still_takes_new_objects(own_redis, size, count):
    async with Stores(own_redis) as stores:
        worker = manager_for(stores, utility="lru")
        await worker.offer("/first")
        used = own_redis.client.info("memory")["used_memory"]
        own_redis.client.config_set("maxmemory", used + 3_000_000)
        admissions = []
        for number in range(count):
            stores.now += 1
            admissions.append(await worker.offer(f"/{number}", bytes(size)))

        assert admissions[-50:].count(Admission.STORED) > 40
        assert not (await worker.entry("/first")).version


@pytest.mark.parametrize(("longest_timer", "recorded_at_once"), [("1h", False), ("5s", True)])
async def test_hits_wait_for_a_full_round_only_under_a_long_timer(
    stores, longest_timer, recorded_at_once
):
    manager = DrivenManager(stores, stores.first, control={"max_timer": longest_timer})

    async def hit_and_tick(seconds):
        stores.now += seconds
        assert await manager.request("/a")
        await manager.tick(every_hit=False)
        return (
            TrackedObject(b"", "", "", 0, history=(await manager.entry("/a")).history).last
            == stores.now
        )

    await manager.offer("/a")
    assert await hit_and_tick(0.1)
    assert await hit_and_tick(0.1) is recorded_at_once
    assert await hit_and_tick(1)
