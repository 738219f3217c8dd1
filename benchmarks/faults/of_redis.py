"""Faults of the store."""

import asyncio
import signal
import time

import redis

from benchmarks.faults.stage import CAPACITY, ROOM_FOR_ALL, Stage
from tenure.store.keys import Keys
from tests.support.processes import children_of, send_signal
from tests.support.redis import RedisServer
from tests.support.topologies import Cluster, SentinelGroup, is_synchronised
from tests.support.waiting import eventually

_OUTAGE_SECONDS = 3
_STORED = "tenure_occupancy_objects"
_PURGED = [f"page{number}" for number in range(20)]


async def _warm_node(stage: Stage) -> RedisServer:
    server = stage.start_redis()
    await stage.node("--redis", server.url)
    await stage.warm_up()
    return server


async def _sit_out(stage: Stage) -> None:
    await asyncio.sleep(_OUTAGE_SECONDS)
    await stage.check_sharing()


async def redis_frozen(stage: Stage) -> None:
    server = await _warm_node(stage)
    server.process.send_signal(signal.SIGSTOP)
    await _sit_out(stage)
    server.process.send_signal(signal.SIGCONT)
    await stage.check_recovery()
    await stage.check_ledger(server.client)


async def redis_killed_and_restarted_empty(stage: Stage) -> None:
    server = await _warm_node(stage)
    server.stop()
    await _sit_out(stage)
    server.start()
    await stage.check_recovery()
    await stage.check_ledger(server.client)


async def redis_flushed(stage: Stage) -> None:
    server = await _warm_node(stage)
    server.client.flushall()
    await stage.check_recovery()
    await stage.check_ledger(server.client)


async def _redis_full(stage: Stage, policy: str) -> None:
    server = await _warm_node(stage)
    used = server.client.info("memory")["used_memory"]
    server.client.config_set("maxmemory-policy", policy)
    server.client.config_set("maxmemory", used - CAPACITY // 2)
    await _sit_out(stage)
    server.client.config_set("maxmemory", 0)
    await stage.check_recovery()
    await stage.check_ledger(server.client)


async def redis_full_noeviction(stage: Stage) -> None:
    await _redis_full(stage, "noeviction")


async def redis_full_allkeys_lru(stage: Stage) -> None:
    await _redis_full(stage, "allkeys-lru")


async def redis_absent_at_start(stage: Stage) -> None:
    server = stage.start_redis()
    server.stop()
    await stage.node("--redis", server.url)
    await _sit_out(stage)
    server.start()
    await stage.check_recovery()
    await stage.check_ledger(server.client)


async def embedded_server_killed(stage: Stage) -> None:
    node = await stage.node()
    await stage.warm_up()
    send_signal(children_of(node.process.pid, "valkey-server"), signal.SIGKILL)
    await stage.check_recovery()


async def _node_on_sentinel(stage: Stage, capacity: int = CAPACITY) -> SentinelGroup:
    group = await stage.stack.enter_context(SentinelGroup(stage.folder)).start()
    await stage.node(
        config=f"redis: {{url: '{group.url}', sentinel_group: {group.name}}}\n"
        f"publishers: {{site: {{origins: ['{stage.site.url}']}}}}",
        capacity=capacity,
    )
    return group


async def sentinel_failover(stage: Stage) -> None:
    group = await _node_on_sentinel(stage)
    await stage.warm_up()
    group.primary.stop()
    await eventually(lambda: group.replica.client.role()[0] == b"master", 30)
    await stage.check_recovery()
    await stage.check_ledger(group.client)


async def _store_pages(stage: Stage) -> None:
    await asyncio.sleep(_OUTAGE_SECONDS)
    for name in _PURGED:
        await stage.traffic.get(name)
    await asyncio.sleep(0.5)
    stage.expect(all([(await stage.traffic.get(name)).hit for name in _PURGED]), "pages are stored")


async def _purge_pages(stage: Stage, seconds: float) -> list[str]:
    """Returns those whose purge got 200."""
    acknowledged = []
    for name in _PURGED:
        await asyncio.sleep(seconds / len(_PURGED))
        if await stage.purge(name) == 200:
            acknowledged.append(name)
    return acknowledged


async def _check_purges(stage: Stage, acknowledged: list[str], stored: float) -> None:
    """Also reads every object that the origin has served, so that the whole cost is counted."""
    await stage.check_recovery()
    back = sum([(await stage.traffic.get(name)).wrong for name in acknowledged])
    for name in [name for name in stage.site.fetches if name not in _PURGED]:
        await stage.traffic.get(name)
    stage.findings.remarks += [
        f"{len(acknowledged)} of {len(_PURGED)} purges got 200, and {back} came back",
        f"{stage.site.revalidations} revalidations, with {stored:.0f} objects stored at the fault",
    ]
    stage.expect(acknowledged and not back, "a purge that got 200 stays done")


async def planned_sentinel_failover_with_purges(stage: Stage) -> None:
    """The old primary goes on taking writes for some seconds, and then drops them."""
    group = await _node_on_sentinel(stage, ROOM_FOR_ALL)
    old_primary = group.primary
    await _store_pages(stage)
    with redis.Redis.from_url(group.url, protocol=2) as sentinel:
        sentinel.execute_command("SENTINEL", "FAILOVER", group.name)
    stored = await stage.metric(_STORED)
    acknowledged = await _purge_pages(stage, 10)
    await eventually(lambda: is_synchronised(old_primary), 60)
    await _check_purges(stage, acknowledged, stored)


async def redis_restarted_from_a_snapshot_before_purges(stage: Stage) -> None:
    server = stage.start_redis()
    await stage.node("--redis", server.url, capacity=ROOM_FOR_ALL)
    await _store_pages(stage)
    server.client.save()
    stored = await stage.metric(_STORED)
    acknowledged = await _purge_pages(stage, 1)
    server.stop()
    server.start()
    await _check_purges(stage, acknowledged, stored)


async def _three_nodes_on_a_cluster(stage: Stage) -> Cluster:
    cluster = await stage.stack.enter_context(Cluster(stage.folder)).start()
    await cluster.add_replica(cluster.nodes[2])
    for _ in range(3):
        await stage.node("--redis", cluster.url)
    await stage.warm_up()
    return cluster


async def cluster_resharding(stage: Stage) -> None:
    cluster = await _three_nodes_on_a_cluster(stage)
    keys = Keys("tenure")
    for prefix in (*keys.shards[:3], keys.fleet):
        for _ in cluster.move_slot(prefix, cluster.nodes[1], batch=3):
            await asyncio.sleep(0.02)
    await stage.check_recovery()
    await stage.check_ledger(cluster.client)


async def cluster_failover(stage: Stage) -> None:
    cluster = await _three_nodes_on_a_cluster(stage)
    cluster.nodes[2].stop()
    await eventually(lambda: cluster.nodes[3].client.role()[0] == b"master", 30)
    await cluster.agreed()
    await stage.check_recovery()
    await stage.check_ledger(cluster.client)


async def invalidation_during_an_outage(stage: Stage) -> None:
    """Redis comes back from a snapshot that still has both old copies."""
    server = stage.start_redis()
    first, second = [await stage.node("--redis", server.url) for _ in range(2)]
    names = ("posted", "purged")
    for name in names * 20:
        await stage.traffic.get(name, second.url)
    server.client.save()
    server.stop()
    await stage.session.post(f"{first.url}/posted", raise_for_status=True)
    status = await stage.purge("purged")
    stage.findings.remarks.append(f"the purge got {status}")
    stage.expect(status == 503, "a purge that was not recorded says so")
    server.start()
    until = time.monotonic() + _OUTAGE_SECONDS
    while time.monotonic() < until:
        await asyncio.gather(*(stage.traffic.get(name, second.url) for name in names))
        await asyncio.sleep(0.01)
    await stage.check_ledger(server.client)


FAULTS = (
    redis_frozen,
    redis_killed_and_restarted_empty,
    redis_flushed,
    redis_full_noeviction,
    redis_full_allkeys_lru,
    redis_absent_at_start,
    embedded_server_killed,
    redis_restarted_from_a_snapshot_before_purges,
    sentinel_failover,
    planned_sentinel_failover_with_purges,
    cluster_resharding,
    cluster_failover,
    invalidation_during_an_outage,
)
