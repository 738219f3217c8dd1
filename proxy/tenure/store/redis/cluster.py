"""Sends each command to the primary that serves its key's slot in a Redis Cluster.

The slot map is read once. When a slot has moved, `RedisClient` treats that as an outage and reads
the map again, because the new server may lack purges that the old one accepted.
"""

import asyncio
from collections.abc import Awaitable, Iterable, Sequence
from typing import Any, TypeVar

from redis.crc import REDIS_CLUSTER_HASH_SLOTS, key_slot

from tenure.store.errors import ReplyError
from tenure.store.redis.dialing import ConnectOptions, Endpoint
from tenure.store.redis.pool import FAILURES, ServerPool, open_pool
from tenure.store.redis.resolving import RedisResolver
from tenure.store.scripts import Command

Result = TypeVar("Result")


class ClusterPool:
    def __init__(
        self, access: ConnectOptions, resolver: RedisResolver, owners: list[Endpoint | None]
    ) -> None:
        self._access = access
        self._resolver = resolver
        self._owners = owners
        self._pools: dict[Endpoint, asyncio.Task[ServerPool | Exception]] = {}
        self._closed = False

    async def send(
        self, commands: Sequence[Command], urgent: bool = False, held: float = 0.0
    ) -> list[Any]:
        groups: dict[Endpoint, list[int]] = {}
        for index, command in enumerate(commands):
            groups.setdefault(self._owner(_key_of(command)), []).append(index)
        replies: list[Any] = [None] * len(commands)

        async def send_group(node: Endpoint, group: list[int]) -> None:
            pool = await self._pool(node)
            answers = await pool.send([commands[index] for index in group], urgent, held)
            for index, reply in zip(group, answers, strict=True):
                if isinstance(reply, ReplyError) and reply.code == "ASK":
                    # The slot is being migrated, and this key is on the new node already.
                    host, _, port = str(reply).split()[2].rpartition(":")
                    target = await self._pool((_host(host, node), int(port)))
                    _, reply = await target.send([("ASKING",), commands[index]], urgent, held)
                replies[index] = reply

        await _all(send_group(node, group) for node, group in groups.items())
        return replies

    async def identify(self, keys: Sequence[bytes]) -> list[bytes]:
        async def token_of(node: Endpoint) -> tuple[Endpoint, bytes]:
            return node, await (await self._pool(node)).identify()

        owners = [self._owner(key) for key in keys]
        tokens = dict(await _all(map(token_of, set(owners))))
        return [tokens[node] for node in owners]

    def close(self) -> None:
        self._closed = True
        for task in self._pools.values():
            if task.done():
                self._close_pool(task)
            else:
                task.add_done_callback(self._close_pool)

    @staticmethod
    def _close_pool(task: asyncio.Task[ServerPool | Exception]) -> None:
        if not task.cancelled() and isinstance(pool := task.result(), ServerPool):
            pool.close()

    def _owner(self, key: bytes) -> Endpoint:
        slot = key_slot(key)
        if (node := self._owners[slot]) is None:
            raise ConnectionError(f"no node of the cluster serves slot {slot}")
        return node

    async def _pool(self, node: Endpoint) -> ServerPool:
        if self._closed:
            raise ConnectionError("the connection was given up")
        if (task := self._pools.get(node)) is None:
            task = self._pools[node] = asyncio.create_task(self._open(node))
        pool = task.result() if task.done() else await asyncio.shield(task)
        if isinstance(pool, Exception):
            raise ConnectionError(f"its node {node[0]}:{node[1]}: {pool}")
        return pool

    async def _open(self, node: Endpoint) -> ServerPool | Exception:
        try:
            pool = await open_pool(self._access, self._resolver, node)
        except FAILURES as error:
            return error
        if not pool.dialer.primary:
            pool.close()
            return ConnectionError("it is a replica")
        return pool


async def read_slots(pool: ServerPool, asked: Endpoint) -> list[Endpoint | None]:
    """Return the primary of each slot, as one node sees it."""
    info, ranges = await pool.send([("CLUSTER", "INFO"), ("CLUSTER", "SLOTS")])
    if isinstance(ranges, ReplyError):
        raise ranges
    # A node that is cut off from the others has an old map.
    if isinstance(info, bytes) and b"cluster_state:fail" in info:
        raise ConnectionError("the cluster is down")
    owners: list[Endpoint | None] = [None] * REDIS_CLUSTER_HASH_SLOTS
    for first, last, (host, port, *_), *_ in ranges:
        node = _host((host or b"").decode(), asked), int(port)
        owners[first : last + 1] = [node] * (last + 1 - first)
    return owners


def _host(announced: str, asked: Endpoint) -> str:
    """An empty or unknown host stands for the host of the node that was asked."""
    return asked[0] if announced in ("", "?") else announced.strip("[]")


def _key_of(command: Command) -> bytes:
    position = 3 if command[0] in ("EVALSHA", "EVAL") else 1
    key = command[position] if position < len(command) else b""
    return key if isinstance(key, bytes) else str(key).encode()


async def _all(calls: Iterable[Awaitable[Result]]) -> list[Result]:
    pending = list(calls)
    # Most round trips go to one node, and need no task.
    return [await pending[0]] if len(pending) == 1 else await asyncio.gather(*pending)
