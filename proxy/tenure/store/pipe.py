"""Sends commands in one round trip, for a fraction of the CPU time of redis-py's pipeline.

That one packs each argument in Python, and checks a connection out of the pool and in again for
every use. Here hiredis packs, and a connection stays out for a second. Only a cluster still needs
the pipeline, which knows the slots. So use no command whose reply redis-py would reshape.
"""

from collections.abc import Callable, Sequence
from time import monotonic
from typing import Any, cast

import hiredis
from redis.asyncio import ConnectionPool, RedisCluster
from redis.asyncio.connection import AbstractConnection
from redis.exceptions import ResponseError

from tenure.store.client import Client
from tenure.store.scripts import Command

# The pool is what notices that the server has closed an idle connection, or has been replaced.
_BORROWED_SECONDS = 1.0
_pack = cast(Callable[[Command], bytes], hiredis.pack_command)  # Its stub allows one argument.


class Pipe:
    def __init__(self, client: Client) -> None:
        self._client = client
        self._idle: list[tuple[AbstractConnection, float]] = []

    async def send(self, commands: Sequence[Command]) -> list[Any]:
        """A command that Redis refuses has the error for its reply."""
        if isinstance(self._client, RedisCluster):
            return await _send_to_cluster(self._client, commands)
        pool = self._client.connection_pool
        connection, due_back = await self._borrow(pool)
        replies: list[Any] = []
        try:
            await connection.send_packed_command(list(map(_pack, commands)), False)
            for _ in commands:
                try:
                    replies.append(await connection.read_response())
                except ResponseError as error:
                    replies.append(error)
        except BaseException:
            await connection.disconnect(nowait=True)  # Its replies would be taken for others'.
            await pool.release(connection)
            raise
        self._idle.append((connection, due_back))
        return replies

    async def _borrow(self, pool: ConnectionPool) -> tuple[AbstractConnection, float]:
        while self._idle:
            connection, due_back = self._idle.pop()
            if monotonic() < due_back:
                return connection, due_back
            await pool.release(connection)
        connection = await pool.get_connection()  # type: ignore[no-untyped-call]
        return connection, monotonic() + _BORROWED_SECONDS


async def _send_to_cluster(client: RedisCluster, commands: Sequence[Command]) -> list[Any]:
    pipeline = client.pipeline(transaction=False)
    for command in commands:
        pipeline.execute_command(*command)
    replies: list[Any] = await pipeline.execute(raise_on_error=False)
    return replies
