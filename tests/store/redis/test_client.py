"""What is an outage of Redis, and what only makes calls slower."""

import asyncio
import contextlib
import os
import signal
import socket
import threading
import time

import pytest

from tenure.store.errors import (
    StoreInterruptedError,
    StoreMisconfiguredError,
    StoreUnavailableError,
)
from tenure.store.keys import Keys
from tests.support.certificates import Authority
from tests.support.redis import RedisServer
from tests.support.redis_clients import connected
from tests.support.relay import Relay
from tests.support.stores import Stores
from tests.support.topologies import Cluster
from tests.support.waiting import eventually

BODY = os.urandom(200_000)


async def test_a_slow_link_is_no_outage(own_redis):
    keys = [b"%d" % number for number in range(60)]
    async with (
        Relay(own_redis.port, 16e6) as relay,
        connected(relay.url, timeout=0.25) as redis_client,
    ):
        assert await redis_client.execute([("SET", key, BODY) for key in keys]) == [b"OK"] * 60
        assert await redis_client.execute([("MGET", *keys)]) == [[BODY] * 60]


async def test_a_burst_has_few_connections_and_small_commands_pass_it(own_redis):
    own_redis.client.set("large", BODY)
    async with (
        Relay(own_redis.port, 32e6) as relay,
        connected(relay.url, timeout=0.25) as redis_client,
    ):
        reads = [asyncio.create_task(redis_client.execute([("GET", "large")])) for _ in range(200)]
        await asyncio.sleep(0)

        assert await redis_client.probe([("ECHO", "small")]) == [b"small"]

        assert sum(read.done() for read in reads) < 100
        assert await asyncio.gather(*reads) == [[BODY]] * 200
        assert relay.accepted <= 40


async def test_a_burst_on_a_tls_cluster_is_no_outage(tmp_path, caplog):
    authority, keys = Authority(tmp_path), Keys("tenure").shards
    with Cluster(tmp_path, authority) as cluster:
        await cluster.start()
        async with connected(cluster.url, ca_file=authority.path, timeout=0.5) as redis_client:
            await redis_client.execute([("SET", key, BODY) for key in keys])
            reads = (redis_client.execute([("GET", key)]) for key in keys * 20)
            assert await asyncio.gather(*reads) == [[BODY]] * 320
    assert not caplog.records


async def test_time_in_which_the_worker_did_not_listen_is_no_outage(own_redis):
    async with Relay(own_redis.port) as relay, connected(relay.url, timeout=0.2) as redis_client:
        # The relay shares this loop, so each of its steps waits for the stall too.
        calls = asyncio.gather(*(redis_client.execute([("ECHO", "late")]) for _ in range(3)))
        for _ in range(4):
            time.sleep(0.25)
            await asyncio.sleep(0)
        assert await calls == [[b"late"]] * 3


async def test_a_frozen_server_is_found_while_requests_keep_coming(own_redis):
    async with connected(own_redis.url, timeout=0.2) as redis_client:
        await asyncio.gather(*(redis_client.execute([("PING",)]) for _ in range(200)))
        own_redis.process.send_signal(signal.SIGSTOP)
        calls = []

        def failed():
            calls.append(asyncio.create_task(redis_client.execute([("SET", "large", BODY)])))
            return not redis_client.available

        await eventually(failed)
        errors = await asyncio.gather(*calls, return_exceptions=True)
        assert {type(error) for error in errors} == {StoreUnavailableError}
        assert str(errors[0]) == "it did not answer in time"


async def test_a_black_holed_connection_costs_only_its_own_write(own_redis):
    own_redis.client.set("lost", "found")
    async with Relay(own_redis.port) as relay, connected(relay.url, timeout=0.2) as redis_client:
        relay.black_hole = b"lost"
        assert await redis_client.execute([("GET", "lost")]) == [b"found"]

        relay.black_hole = b"lost"
        with pytest.raises(StoreInterruptedError):
            await redis_client.execute([("SET", "lost", 1)])
        assert redis_client.available


async def test_a_server_that_takes_no_more_connections_is_no_outage(own_redis):
    async with connected(own_redis.url) as redis_client:
        own_redis.client.config_set("maxclients", 2)
        calls = (redis_client.execute([("ECHO", number)]) for number in range(200))
        assert await asyncio.gather(*calls) == [[b"%d" % number] for number in range(200)]


@pytest.mark.parametrize(
    "code", ["NOREPLICAS", "MASTERDOWN", "LOADING", "READONLY", "MISCONF", "BUSY", "CLUSTERDOWN"]
)
@pytest.mark.parametrize("form", ["{} no", "ERR Error running script: @user_script:1: -{} no"])
async def test_a_server_that_is_not_serving_is_an_outage(shared_redis, code, form):
    refuse = ("EVAL", "return redis.error_reply(ARGV[1])", 0)
    async with connected(shared_redis.url) as redis_client:
        with pytest.raises(StoreUnavailableError, match="WRONGTYPE"):
            await redis_client.execute([(*refuse, "WRONGTYPE no")])
        assert redis_client.available

        with pytest.raises(StoreUnavailableError, match=code):
            await redis_client.execute([(*refuse, "WRONGTYPE no"), (*refuse, form.format(code))])
        assert not redis_client.available


async def test_a_refusal_of_undeclared_keys_names_the_flag(shared_redis):
    refusal = "ERR Error running script: script tried accessing undeclared key, key: a"
    async with connected(shared_redis.url) as redis_client:
        with pytest.raises(StoreMisconfiguredError, match="allow-undeclared-keys"):
            await redis_client.probe([("EVAL", "return redis.error_reply(ARGV[1])", 0, refusal)])


class Name:
    """Stands in for DNS, for the name `redis.test`."""

    def __init__(self, monkeypatch):
        self.addresses = ["127.0.0.1"]
        self.lookups = 0
        self.answering = threading.Event()
        self.answering.set()
        self._real = socket.getaddrinfo
        monkeypatch.setattr(socket, "getaddrinfo", self._look_up)

    def _look_up(self, host, *arguments, **options):
        if host != "redis.test":
            return self._real(host, *arguments, **options)
        self.lookups += 1
        self.answering.wait()
        return [self._real(address, *arguments, **options)[0] for address in self.addresses]


async def test_caching_resumes_when_a_refusing_primarys_name_moves(own_redis, tmp_path):
    with RedisServer(tmp_path, "--save", "") as new:
        async with Relay(own_redis.port) as relay, Stores(new, url=relay.url) as stores:
            own_redis.client.config_set("min-replicas-to-write", 1)
            await eventually(lambda: not stores.first.available)

            relay.port = new.port

            await eventually(lambda: stores.first.available)
            stored = await stores.put("/again")
            assert stores.keys(f"*:o:{stored.id.decode()}")


async def test_a_name_is_looked_up_at_each_opening_and_may_hang(own_redis, monkeypatch):
    monkeypatch.setattr("tenure.store.redis.resolving._TIMEOUT", 0.2)
    name = Name(monkeypatch)
    name.addresses.insert(0, "127.0.0.2")  # Nothing listens there.
    async with connected(own_redis.url.replace("127.0.0.1", "redis.test")) as redis_client:
        name.answering.clear()
        with contextlib.ExitStack() as stack:
            stack.callback(name.answering.set)
            await asyncio.gather(*(redis_client.execute([("PING",)]) for _ in range(50)))
            redis_client.fail("asked to")
            for _ in range(2):
                with pytest.raises(StoreUnavailableError, match="lookup of the name"):
                    await redis_client.open()
            assert name.lookups == 2

        await redis_client.open()
        assert await redis_client.probe([("PING",)]) == [b"PONG"]
