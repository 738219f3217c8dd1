"""Whole nodes as real processes. benchmarks/faults puts them through resharding and failover."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import pytest

from benchmarks.fleet import Trial, run
from tests.support.topologies import Cluster

TRIAL = Trial(
    requests=3000,
    objects=1000,
    rate=250,
    flags=("--capacity", "250objects", "--headroom", "0.05", "--utility", "lru"),
)


@pytest.mark.alone
async def test_three_nodes_on_a_cluster_reach_the_hit_ratio_of_one(tmp_path, own_redis):
    # The single node has a loop of its own, because starting a process blocks this one.
    with ThreadPoolExecutor() as threads:
        single = threads.submit(asyncio.run, run(TRIAL, own_redis.url, 1))
        with Cluster(tmp_path) as cluster:
            together = await run(TRIAL, (await cluster.start()).url, 3)
    alone = single.result()

    assert together.hit_ratio == pytest.approx(alone.hit_ratio, abs=0.02)
    assert max(together.alphas) == pytest.approx(min(together.alphas), rel=0.2)
    assert all(200 < occupancy <= 250 for occupancy in together.occupancies)
