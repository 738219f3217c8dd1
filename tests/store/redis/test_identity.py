"""Which server a client talks to, and how it notices that this has changed."""

import asyncio
import contextlib
import signal

import pytest
import redis

from tenure.store.errors import StoreInterruptedError, StoreUnavailableError
from tenure.store.keys import Keys
from tests.support.programs import require
from tests.support.redis import RedisServer
from tests.support.redis_clients import connected, token_at
from tests.support.relay import Relay
from tests.support.topologies import (
    QUICK_REPLICATION,
    Cluster,
    SentinelGroup,
    command,
    is_synchronised,
)
from tests.support.waiting import eventually

USER = ("--user", "cache", "on", ">secret", "~tenure:*", "+@all", "-@dangerous")


@pytest.fixture(params=["valkey", "valkey without INFO", "redis without INFO"])
def start(request, tmp_path):
    """Starts a server whose `url` logs in as the user under test."""
    binary = require("redis-server") if request.param.startswith("redis") else None

    def start(*options):
        server = RedisServer(tmp_path, *QUICK_REPLICATION, *USER, *options, binary=binary)
        server.login = "//cache:secret@" if "without" in request.param else "//"
        server.url = server.url.replace("//", server.login)
        return stack.enter_context(server)

    with contextlib.ExitStack() as stack:
        yield start


async def test_first_comers_agree_on_a_token_that_a_restart_from_disk_changes(start):
    server = start()
    (first,) = set(await asyncio.gather(*(token_at(server.url) for _ in range(12))))
    assert await token_at(server.url) == first

    server.client.save()
    server.stop()
    server.start()

    assert await token_at(server.url) != first


async def test_the_token_outlasts_a_new_replica_but_not_a_change_of_role(start):
    primary = start()
    first = await token_at(primary.url)
    replica = start("--replicaof", "127.0.0.1", primary.port)
    await eventually(lambda: is_synchronised(replica))
    assert await token_at(primary.url) == first

    command(replica, "REPLICAOF", "NO", "ONE")
    command(primary, "REPLICAOF", "127.0.0.1", replica.port)
    with pytest.raises(StoreUnavailableError, match="it is a replica"):
        await token_at(primary.url)
    command(primary, "REPLICAOF", "NO", "ONE")

    assert len({first, await token_at(replica.url), await token_at(primary.url)}) == 3


async def test_a_new_connection_to_another_server_is_an_outage(start):
    old, new = start(), start()
    async with (
        Relay(old.port) as relay,
        connected(relay.url.replace("//", old.login)) as redis_client,
    ):
        relay.port = new.port
        blocked = asyncio.create_task(redis_client.block(("BLPOP", "tenure:empty", 60), 60))
        await asyncio.sleep(0)

        with pytest.raises(StoreUnavailableError, match="another server"):
            await redis_client.execute([("SET", "tenure:key", 1)])

        assert not redis_client.available
        assert new.client.dbsize() == 0
        await asyncio.gather(blocked, return_exceptions=True)
        await redis_client.open()
        assert await redis_client.identify([b"key"]) == [await token_at(new.url)]


async def test_a_closed_connection_is_no_outage(start):
    server = start()
    async with connected(server.url) as redis_client:
        for count in range(1, 20):
            server.client.client_kill_filter(_type="normal")
            assert await redis_client.execute([("INCR", "tenure:count")]) == [count]

        blocked = asyncio.create_task(redis_client.block(("BLPOP", "tenure:empty", 60), 60))
        await eventually(lambda: server.client.info("clients")["blocked_clients"])
        server.client.client_kill_filter(_type="normal")
        with pytest.raises(StoreInterruptedError):
            await blocked
        assert redis_client.available


async def test_a_user_who_can_read_no_identity_is_warned_and_served(own_redis, caplog):
    own_redis.client.execute_command("ACL", "SETUSER", *USER[1:], "-script")
    async with connected(own_redis.url.replace("//", "//cache:secret@")) as redis_client:
        assert await redis_client.execute([("INCR", "tenure:count")]) == [1]
    assert "neither INFO nor SCRIPT" in caplog.text


async def test_each_node_of_a_cluster_has_its_token_and_a_moved_slot_is_an_outage(tmp_path):
    keys = Keys("tenure").shards
    with Cluster(tmp_path) as cluster:
        async with connected((await cluster.start()).url) as redis_client:
            tokens = await redis_client.identify(keys)
            owners = [cluster.owner(key) for key in keys]
            assert len(set(tokens)) == len(set(zip(tokens, owners, strict=True))) == 3

            await redis_client.execute(
                [("SET", keys[0], "moved"), ("SET", keys[0] + b"2", "moved")]
            )
            target = next(node for node in cluster.nodes if node is not owners[0])
            for _ in cluster.move_slot(keys[0], target, batch=1):
                assert await redis_client.execute([("GET", keys[0])]) == [b"moved"]
            with pytest.raises(StoreUnavailableError, match="MOVED"):
                await redis_client.execute([("GET", keys[0])])
            assert not redis_client.available

            await cluster.agreed()
            moved = [tokens[owners.index(target)]]
            assert await eventually(lambda: reopened(redis_client, keys[:1], moved))


async def reopened(redis_client, keys, tokens):
    redis_client.fail("asked to")
    with contextlib.suppress(StoreUnavailableError):
        await redis_client.open()
        return await redis_client.identify(keys) == tokens


def is_promoted(server):
    # A Sentinel closes the clients' connections when it promotes a server.
    with contextlib.suppress(redis.ConnectionError):
        return server.client.role()[0] == b"master"


async def test_a_planned_failover_is_noticed_while_the_old_primary_takes_writes(tmp_path):
    with SentinelGroup(tmp_path, sentinels=2) as group:
        async with connected((await group.start()).url, sentinel_group=group.name) as redis_client:
            await asyncio.gather(*(redis_client.confirm_primary() for _ in range(50)))

            # The settings do not name this Sentinel.
            await group.fail_over(group.sentinels[1])
            await eventually(lambda: is_promoted(group.replica))

            with pytest.raises(StoreUnavailableError, match="the Sentinels"):
                await redis_client.confirm_primary()
            assert not redis_client.available

            async def opens():
                with contextlib.suppress(StoreUnavailableError):
                    return await redis_client.open() or True

            await eventually(opens)
            assert await redis_client.identify([b"key"]) == [await token_at(group.replica.url)]
            assert group.primary.client.role()[0] == b"master"


async def test_a_silent_or_dead_sentinel_neither_fails_nor_holds_up_calls(tmp_path):
    with SentinelGroup(tmp_path, sentinels=2) as group:
        await group.start()
        async with connected(group.url, sentinel_group=group.name, timeout=600) as redis_client:
            group.sentinels[0].process.send_signal(signal.SIGSTOP)
            for _ in range(1000):
                await redis_client.confirm_primary()
            redis_client.fail("asked to")
            await redis_client.open()
            redis_client.restore()

            group.sentinels[1].stop()
            await redis_client.confirm_primary()
            assert redis_client.available
