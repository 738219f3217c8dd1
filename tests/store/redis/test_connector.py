"""The store on each kind of Redis, and what it says about a wrong one."""

import asyncio
import contextlib
import signal

import pytest

from tenure.config.errors import StartupError
from tenure.config.store import RedisSettings
from tenure.metrics.declarations import Metrics
from tenure.store.errors import StoreUnavailableError
from tenure.store.keys import Keys
from tenure.store.ledger.scan import Scan
from tenure.store.objects import CHUNK_SIZE
from tenure.store.purging.purges import Purge, PurgeKind
from tenure.store.store import Store
from tests.support.certificates import Authority
from tests.support.programs import free_port, require
from tests.support.redis import RedisServer
from tests.support.stores import Stores
from tests.support.topologies import Cluster, SentinelGroup
from tests.support.waiting import eventually


async def exercise(stores):
    """Use every script once."""
    store = stores.first
    await stores.open()
    objects = [await stores.put(f"/{n}", tags=(b"all",), variant=b"v" * (n % 2)) for n in range(60)]
    large = await stores.put("/large", bytes(CHUNK_SIZE + 1), timer=1)
    assert await asyncio.gather(*(store.lookup(stored.id) for stored in objects)) == objects
    assert await stores.read_chunk(large, 1) == b"\0"
    store.release(await store.lock(large.id))
    assert (await store.leadership.report(b"")).leads
    await store.leadership.publish(b"state", {})
    stores.now += 2
    assert await stores.sweep() == {large.id}
    entries, _ = await store.ledger.soonest(per_shard=60)
    assert await store.ledger.evict(entries[:1]) == [True]
    await store.ledger.update([(entries[1], b"new", stores.now + 5)])
    assert len((await Scan(store.ledger.shards).advance(100, described=True)).entries) == 59
    assert (await store.ledger.read([large.id]))[1].objects == 59
    assert await store.purge(Purge(PurgeKind.TAG, "news", b"all")) == 59


async def stores_again(stores, path):
    with contextlib.suppress(StoreUnavailableError):
        return await stores.put(path)


async def found_again(stores, objects):
    with contextlib.suppress(StoreUnavailableError):
        return await asyncio.gather(*(stores.first.lookup(stored.id) for stored in objects))


async def test_a_cluster_runs_every_script_and_survives_resharding_and_failover(tmp_path):
    with Cluster(tmp_path) as cluster:
        async with Stores(await cluster.start(), timeout=1) as stores:
            await exercise(stores)
            objects = [await stores.put(f"/{number}") for number in range(200)]
            assert all(node.client.dbsize() > 30 for node in cluster.nodes)

            shard = Keys(stores.settings.prefix).shards[0]
            for _ in cluster.move_slot(shard, cluster.nodes[1], batch=8):
                with pytest.raises(StoreUnavailableError):
                    await stores.sweep()
                assert await found_again(stores, objects) == objects
            assert await eventually(lambda: found_again(stores, objects)) == objects
            await eventually(lambda: stores_again(stores, "/moved"))

            await cluster.add_replica(cluster.nodes[2])
            cluster.nodes[2].stop()
            await eventually(lambda: not stores.first.available)
            await eventually(lambda: stores_again(stores, "/failed-over"), 40)
            await cluster.agreed()
            assert await asyncio.gather(*(stores.first.lookup(o.id) for o in objects)) == objects


async def test_a_sentinel_group_is_followed_to_its_new_primary(tmp_path):
    with SentinelGroup(tmp_path) as group:
        async with Stores(await group.start(), sentinel_group=group.name) as stores:
            await exercise(stores)
            stored = await stores.put("/kept")
            await eventually(lambda: group.replica.client.keys(b"*:o:" + stored.id))

            group.primary.stop()

            await eventually(lambda: stores_again(stores, "/after"), 40)
            assert await stores.first.lookup(stored.id) == stored


async def test_an_acl_user_needs_only_its_own_keys_and_no_dangerous_command(own_redis):
    rules = ["on", ">p@ss", "~acl:*", "+@all", "-@dangerous"]
    own_redis.client.execute_command("ACL", "SETUSER", "cache", *rules)
    url = f"redis://cache:p%40ss@127.0.0.1:{own_redis.port}/0"

    async with Stores(own_redis, url=url, prefix="acl") as stores:
        await exercise(stores)


async def test_tls_is_verified_against_the_named_authority(tmp_path):
    authority, port = Authority(tmp_path), free_port()
    served, ours = authority.issue("127.0.0.1"), authority.issue("tenure.example")
    options = ["--save", "", "--tls-port", port, "--tls-ca-cert-file", authority.path]
    options += ["--tls-cert-file", served["certificate"], "--tls-key-file", served["key"]]
    settings = {
        "url": f"rediss://127.0.0.1:{port}/0",
        "certificate_file": ours["certificate"],
        "key_file": ours["key"],
    }
    with RedisServer(tmp_path, *options, binary=require("redis-server")) as server:
        async with Stores(server, **settings) as distrustful:
            assert not distrustful.first.available
        async with Stores(server, **settings, ca_file=authority.path) as stores:
            await exercise(stores)


async def test_a_burst_shares_connections_and_a_cancelled_call_mixes_up_no_reply(own_redis):
    url = f"redis://127.0.0.1:{own_redis.port}/3?client_name=edge"
    store = Store(RedisSettings(url=url, timeout=5), Metrics())
    await store.start()
    redis_client = store.ledger.shards.redis
    calls = [asyncio.create_task(redis_client.execute([("ECHO", number)])) for number in range(300)]
    await asyncio.sleep(0)
    for call in calls[::2]:
        call.cancel()

    assert await asyncio.gather(*calls[1::2]) == [[b"%d" % number] for number in range(1, 300, 2)]
    ours = [each for each in own_redis.client.client_list() if each["name"] == "edge"]
    await store.close()
    assert {each["db"] for each in ours} == {"3"}
    assert len(ours) < 75


async def test_a_wrong_password_stops_start_up_without_being_shown(tmp_path):
    with RedisServer(tmp_path, "--requirepass", "right") as server:
        url = f"redis://:s3cret@127.0.0.1:{server.port}/0"
        with pytest.raises(StartupError, match="refused the user name or password") as raised:
            await Store(RedisSettings(url=url), Metrics()).start()

    assert "s3cret" not in str(raised.value)


async def test_an_absent_redis_is_reported_and_used_once_it_appears(tmp_path, caplog):
    port = free_port()
    store = Store(RedisSettings(url=f"redis://:s3cret@127.0.0.1:{port}/0"), Metrics())
    await store.start()
    with pytest.raises(StoreUnavailableError):
        await store.lookup(b"A" * 20)
    assert f"Cannot use Redis at redis://127.0.0.1:{port}/0" in caplog.text
    assert "s3cret" not in caplog.text

    with RedisServer(tmp_path, "--requirepass", "s3cret", port=port):
        await eventually(lambda: store.available)
        assert await store.lookup(b"A" * 20) is None
        await store.close()


async def test_a_frozen_redis_fails_one_call_and_then_all_without_waiting(own_redis):
    async with Stores(own_redis, timeout=0.3) as stores:
        stored = await eventually(lambda: stores_again(stores, "/a"))
        own_redis.process.send_signal(signal.SIGSTOP)
        try:
            with pytest.raises(StoreUnavailableError):
                await stores.first.lookup(stored.id)
            assert not stores.first.available
        finally:
            own_redis.process.send_signal(signal.SIGCONT)

        await eventually(lambda: stores.first.available)
        assert await stores.first.lookup(stored.id) == stored
