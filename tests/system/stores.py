"""Each Redis topology, with what can be done to it."""

import asyncio
import contextlib
import os
import signal
import sys
import time

import redis

from benchmarks import servers
from benchmarks.servers import HOST
from tests.support.redis import RedisServer
from tests.support.topologies import Cluster, SentinelGroup, command, is_synchronised
from tests.system import relay

_PATIENCE = 60
# Failures are noticed quickly only when one is due, or a slow machine would cause failovers.
_ALERT_MS, _CALM_MS = 700, 60_000


def wait_until(condition, what):
    deadline = time.monotonic() + _PATIENCE
    while True:
        with contextlib.suppress(redis.RedisError):
            if condition():
                return
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {_PATIENCE} s until {what}")
        time.sleep(0.05)


def _is_primary(server):
    return server.client.role()[0] == b"master"


class Store(contextlib.ExitStack):
    def __init__(self, folder, authority, nodes):
        """`nodes` is filled later."""
        super().__init__()
        self._folder, self._authority, self._nodes = folder, authority, nodes

    def settings(self):
        """The `redis` section for one more node."""
        raise NotImplementedError

    def pid(self):
        return self.primary.process.pid

    def flush(self):
        self.primary.client.flushall()


class Embedded(Store):
    def start(self):
        pass

    def settings(self):
        return {}

    def pid(self):
        # The shell that watches the server also has its name among its arguments.
        (node,) = self._nodes
        (pid,) = set(node.processes("valkey-server")) - set(node.processes("guard"))
        return pid

    @contextlib.contextmanager
    def killed(self):
        """Tenure starts another."""
        os.kill(self.pid(), signal.SIGKILL)
        yield


class Single(Store):
    """Each node reaches it through a relay of its own."""

    def start(self):
        self.primary = self.enter_context(RedisServer(self._folder, "--save", ""))
        self.relays = []

    def settings(self):
        return {"url": f"redis://{HOST}:{self._start_relay()}"}

    def snapshot(self):
        self.primary.client.save()

    @contextlib.contextmanager
    def killed(self):
        """It comes back with its snapshot, if it has made one."""
        self.primary.stop()
        yield
        self.primary.start()
        (self._folder / "dump.rdb").unlink(missing_ok=True)

    def _start_relay(self, *pems):
        (port,) = servers.free_ports(1)
        words = [sys.executable, "-P", relay.__file__, port, self.primary.port, *pems]
        folder = self.enter_context(servers.scratch_folder())
        self.relays.append(self.enter_context(servers.running([*map(str, words)], folder, port)))
        return port


class Tls(Single):
    def settings(self):
        port = self._start_relay(*self._authority.issue(HOST).values())
        return {"url": f"rediss://{HOST}:{port}", "ca_file": self._authority.path}


class Replicated(Store):
    """Has a `primary` and its `replica`."""

    def planned_failover(self):
        wait_until(self._begin_failover, "a failover begins")
        self._await_new_roles()

    def unplanned_failover(self):
        self._notice_failures_after(_ALERT_MS)
        self.primary.stop()
        wait_until(lambda: _is_primary(self.replica), "the replica takes over")
        self._notice_failures_after(_CALM_MS)
        self.primary.start()
        self._await_new_roles()

    def _await_new_roles(self):
        self.primary, self.replica = self.replica, self.primary
        wait_until(
            lambda: _is_primary(self.primary) and is_synchronised(self.replica),
            "the old primary follows the new one",
        )
        wait_until(self._can_fail_over, "all know the new replica")


class Sentinel(Replicated):
    def start(self):
        group = asyncio.run(self.enter_context(SentinelGroup(self._folder)).start())
        self.primary, self.replica, self._url = group.primary, group.replica, group.url
        self._sentinel = self.enter_context(redis.Redis.from_url(group.url, protocol=2))
        # The old primary then goes on taking writes for about 2 s of a failover, not for 10.
        periods = ("info-period", 300, "publish-period", 400, "ping-period", 200)
        self._ask("DEBUG", *periods, "tilt-trigger", _CALM_MS)
        self._ask("SET", SentinelGroup.name, "failover-timeout", 5000)
        self._notice_failures_after(_CALM_MS)
        wait_until(self._can_fail_over, "the Sentinel knows the replica")

    def settings(self):
        return {"url": self._url, "sentinel_group": SentinelGroup.name}

    def _begin_failover(self):
        return self._ask("FAILOVER", SentinelGroup.name)

    def _can_fail_over(self):
        return any(
            (each["port"], each["flags"], each["master-link-status"])
            == (self.replica.port, "slave", "ok")
            for each in self._sentinel.sentinel_slaves(SentinelGroup.name)
        )

    def _notice_failures_after(self, milliseconds):
        self._ask("SET", SentinelGroup.name, "down-after-milliseconds", milliseconds)

    def _ask(self, *words):
        return self._sentinel.execute_command("SENTINEL", *words)


class Sharded(Replicated):
    """Three primaries, of which one has a replica."""

    def start(self):
        self._cluster = asyncio.run(self.enter_context(Cluster(self._folder)).start())
        self.primary = self._cluster.nodes[2]
        self.replica = asyncio.run(self._cluster.add_replica(self.primary))
        self._notice_failures_after(_CALM_MS)

    def settings(self):
        return {"url": self._cluster.url}

    def flush(self):
        for server in self._primaries():
            server.client.flushall()

    def snapshot(self):
        self._cluster.nodes[1].client.save()

    @contextlib.contextmanager
    def killed(self):
        """A primary that has no replica."""
        server = self._cluster.nodes[1]
        server.stop()
        yield
        server.start()
        self._notice_failures_after(_CALM_MS)
        asyncio.run(self._cluster.agreed())

    def reshard(self, chance):
        """Moves the slots of some keys, whichever Tenure has."""
        for _ in range(4):
            source, target = chance.sample(self._primaries(), 2)
            asyncio.run(self._cluster.agreed())
            if key := source.client.randomkey():
                for _ in self._cluster.move_slot(key, target, batch=2):
                    time.sleep(0.02)
                self._await_owner(key, target)

    def _await_owner(self, key, target):
        slot = command(target, "CLUSTER", "KEYSLOT", key)

        def knows(server):
            spans = command(server, "CLUSTER", "SLOTS")
            return any(a <= slot <= b and owner[1] == target.port for a, b, owner, *_ in spans)

        wait_until(lambda: all(map(knows, self._cluster.nodes)), "all know where a slot is")

    def _primaries(self):
        return [server for server in self._cluster.nodes if server is not self.replica]

    def _begin_failover(self):
        return command(self.replica, "CLUSTER", "FAILOVER")

    def _can_fail_over(self):
        self._notice_failures_after(_CALM_MS)
        listed = b"slave " + command(self.primary, "CLUSTER", "MYID")
        views = [command(server, "CLUSTER", "NODES") for server in self._cluster.nodes]
        states = [command(server, "CLUSTER", "INFO") for server in self._cluster.nodes]
        return all(listed in view and b"fail" not in view for view in views) and all(
            b"cluster_state:ok" in state for state in states
        )

    def _notice_failures_after(self, milliseconds):
        for server in self._cluster.nodes:
            if server.is_running():
                server.client.config_set("cluster-node-timeout", milliseconds)


TOPOLOGIES = {
    "embedded": Embedded,
    "single": Single,
    "tls": Tls,
    "sentinel": Sentinel,
    "cluster": Sharded,
}
