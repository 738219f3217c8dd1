"""A Redis Cluster and a Sentinel group, each made of real processes on loopback."""

import contextlib

import redis
from redis.crc import key_slot

from tests.support.programs import free_port, require
from tests.support.redis import RedisServer
from tests.support.waiting import eventually

SLOTS = 16384
QUICK_REPLICATION = ("--save", "", "--repl-diskless-sync-delay", "0")


def command(server, *words):
    """Send a command and return its reply as the server gave it."""
    connection = redis.Connection("127.0.0.1", server.port, protocol=2)
    try:
        connection.send_command(*words)
        return connection.read_response()
    finally:
        connection.disconnect()


def is_synchronised(replica):
    return replica.client.info("replication").get("master_link_status") == "up"


class Cluster(contextlib.ExitStack):
    """Three primaries. It has `client` and `url` like a single server."""

    def __init__(self, folder, authority=None):
        """With an `authority`, `url` names a TLS port. The test's own commands stay plain."""
        super().__init__()
        self.folder = folder
        self.nodes = []
        self._authority = authority
        self._tls_ports = []
        self._client = None

    @property
    def client(self):
        if self._client is None:
            alive = next(node for node in self.nodes if node.is_running())
            self._client = redis.RedisCluster("127.0.0.1", alive.port, protocol=2)
        return self._client

    async def start(self):
        for index in range(3):
            node = self._add_node()
            first, last = index * SLOTS // 3, (index + 1) * SLOTS // 3 - 1
            command(node, "CLUSTER", "ADDSLOTSRANGE", first, last)
        self.url = self.nodes[0].url
        if self._authority:
            self.url = f"rediss://127.0.0.1:{self._tls_ports[0]}/0"
        await self.agreed()
        return self

    async def agreed(self):
        def healthy():
            alive = [node for node in self.nodes if node.is_running()]
            reports = [command(node, "CLUSTER", "INFO") for node in alive]
            known = b"cluster_known_nodes:%d" % len(self.nodes)
            return all(b"cluster_state:ok" in report and known in report for report in reports)

        await eventually(healthy, 40)
        self._client = None

    async def add_replica(self, primary):
        replica = self._add_node()
        await self.agreed()

        def replicates():
            with contextlib.suppress(redis.ResponseError):
                return command(replica, "CLUSTER", "REPLICATE", self._id(primary))

        await eventually(replicates)
        await eventually(lambda: is_synchronised(replica))
        # Only a replica that the other primaries know as one can get their votes.
        listed = b"slave " + self._id(primary)
        await eventually(lambda: all(listed in command(n, "CLUSTER", "NODES") for n in self.nodes))
        return replica

    def owner(self, key):
        port = self.client.get_node_from_key(key).port
        return next(node for node in self.nodes if node.port == port)

    def move_slot(self, key, target, batch=20):
        """Reshard the slot of `key`, yielding after each batch of keys."""
        slot, source = key_slot(key), self.owner(key)
        command(target, "CLUSTER", "SETSLOT", slot, "IMPORTING", self._id(source))
        command(source, "CLUSTER", "SETSLOT", slot, "MIGRATING", self._id(target))
        while keys := command(source, "CLUSTER", "GETKEYSINSLOT", slot, batch):
            command(source, "MIGRATE", "127.0.0.1", target.port, "", 0, 5000, "KEYS", *keys)
            yield
        for node in (target, source):
            command(node, "CLUSTER", "SETSLOT", slot, "NODE", self._id(target))
        self._client = None

    def _add_node(self):
        bus = free_port()
        options = ["--cluster-enabled", "yes", "--cluster-port", bus]
        options += ["--cluster-config-file", f"nodes-{bus}.conf", "--cluster-node-timeout", 1500]
        options += ["--dbfilename", f"dump-{bus}.rdb"]
        binary = None
        if self._authority:
            binary, served = require("redis-server"), self._authority.issue("127.0.0.1")
            self._tls_ports.append(free_port())
            options += ["--tls-port", self._tls_ports[-1], "--tls-auth-clients", "no"]
            options += ["--tls-cert-file", served["certificate"], "--tls-key-file", served["key"]]
            options += ["--tls-cluster", "yes", "--tls-ca-cert-file", self._authority.path]
        server = RedisServer(self.folder, *QUICK_REPLICATION, *options, binary=binary)
        node = self.enter_context(server)
        for other in self.nodes:
            command(other, "CLUSTER", "MEET", "127.0.0.1", node.port, bus)
        self.nodes.append(node)
        return node

    @staticmethod
    def _id(node):
        return command(node, "CLUSTER", "MYID")


class SentinelGroup(contextlib.ExitStack):
    """A primary, a replica and Sentinels. `client` talks to the primary of the moment."""

    name = "tenure"

    def __init__(self, folder, sentinels=1):
        super().__init__()
        self.folder = folder
        self._count = sentinels

    @property
    def client(self):
        alive = self.primary.is_running()
        return (self.primary if alive else self.replica).client

    async def start(self):
        self.primary = self.enter_context(RedisServer(self.folder, *QUICK_REPLICATION))
        follows = ("--replicaof", "127.0.0.1", self.primary.port)
        self.replica = self.enter_context(RedisServer(self.folder, *QUICK_REPLICATION, *follows))
        await eventually(lambda: is_synchronised(self.replica))
        self.sentinels = [self._add_sentinel(number) for number in range(self._count)]
        await eventually(lambda: all(map(self._knows_everybody, self.sentinels)))
        self.url = self.sentinels[0].url
        return self

    async def fail_over(self, sentinel):
        """Begin a planned failover, once the Sentinel has found the replica fit for it."""

        def begins():
            with contextlib.suppress(redis.ResponseError):
                return command(sentinel, "SENTINEL", "FAILOVER", self.name)

        await eventually(begins)

    def _add_sentinel(self, number):
        config = self.folder / f"sentinel{number}.conf"
        config.write_text(
            f"sentinel monitor {self.name} 127.0.0.1 {self.primary.port} 1\n"
            f"sentinel down-after-milliseconds {self.name} 1000\n"
        )
        return self.enter_context(RedisServer(self.folder, config, "--sentinel"))

    def _knows_everybody(self, sentinel):
        peers = command(sentinel, "SENTINEL", "SENTINELS", self.name)
        return len(peers) == self._count - 1 and command(
            sentinel, "SENTINEL", "REPLICAS", self.name
        )
