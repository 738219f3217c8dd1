"""Guarantees and billing against a real Redis, on the test's clock."""

import asyncio
import random

import pytest

from tests.support.managers import DrivenManager
from tests.support.stores import Stores


@pytest.fixture
async def stores(shared_redis):
    async with Stores(shared_redis) as opened:
        yield opened


async def test_byte_hours_are_counted_once_whoever_leads(stores):
    workers = [DrivenManager(stores, stores.first), DrivenManager(stores, await stores.open())]
    await workers[0].offer("/a", bytes(5000))
    size = (await workers[0].occupancy()).bytes

    async def run(active):
        for _ in range(11):
            for worker in active:
                await worker.tick()
            stores.now += 1
        stores.now -= 1

    await run(workers)
    await workers[0].manager.close()
    await run(workers[1:])

    billed = [worker.metrics.byte_hours.labels("news").value * 3600 / size for worker in workers]
    assert billed == pytest.approx([10, 10])


async def test_a_floor_holds_beside_a_flood_and_is_exported(stores):
    publishers = {"news": {"min_share": 0.5}, "flood": {}, "new": {"target_hit_ratio": 0.9}}
    cache = {"capacity": "200objects", "utility": "lru"}
    worker = DrivenManager(stores, stores.first, publishers=publishers, cache=cache)
    draw = random.Random(0)
    for _ in range(150):
        stores.now += 100
        names = ["news"] * 4 + ["flood"] * 15 + ["new"]
        paths = [f"/{draw.randrange(400 if name == 'news' else 10**9)}" for name in names]
        await asyncio.gather(
            *(worker.request(path, publisher=name) for path, name in zip(paths, names, strict=True))
        )
        await worker.tick()

    worker.manager.gauges.show_guarantees()
    metrics = worker.metrics
    assert metrics.guarantee_actual.labels("news", "min_share").value == pytest.approx(0.5, abs=0.1)
    assert metrics.publisher_alpha.labels("news").value < metrics.alpha.labels().value
    assert metrics.guarantee_met.labels("new", "target_hit_ratio").value == 0
    assert metrics.guarantee_infeasible.labels("new", "too-many-first-requests").value == 1
