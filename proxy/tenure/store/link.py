"""The one way to Redis: batches of commands under a deadline, behind a circuit breaker."""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence
from typing import Any

from redis import exceptions
from redis.asyncio import RedisCluster

from tenure.config.store import RedisSettings
from tenure.metrics.declarations import Metrics
from tenure.store.client import Client, close_client, open_client
from tenure.store.errors import StoreFullError, StoreUnavailableError
from tenure.store.pipe import Pipe, open_pipe
from tenure.store.scripts import Command, with_source

_log = logging.getLogger(__name__)

_FAILURES = (exceptions.RedisError, exceptions.RedisClusterException, OSError)
# Opening takes several round trips, and no request waits for it.
_OPENING_TIMEOUT = 3.0


class Link:
    """After one failure to reach Redis, every call fails at once until `restore` is called.

    Meanwhile `probe` alone gets through. The client is made anew after an outage, so that it asks
    again who the primary is.
    """

    def __init__(self, settings: RedisSettings, metrics: Metrics) -> None:
        self.available = False
        self.on_outage: Callable[[], None] = lambda: None
        self._settings = settings
        self._metrics = metrics
        self._client: Client | None = None
        self._clustered = self._client_failed = False
        self._reported = False
        self._duration = metrics.redis_duration.labels()

    async def execute(self, commands: Sequence[Command]) -> list[Any]:
        """Send the commands in one round trip, and return their replies."""
        if self.available:
            replies = await self.probe(commands)
            # The client reconnects by itself, perhaps to a server that has missed some purges.
            if self.available:
                return replies
        raise StoreUnavailableError(f"Redis at {self._settings.location} is unavailable")

    async def probe(self, commands: Sequence[Command]) -> list[Any]:
        started = time.monotonic()
        replies = await self._guarded(commands, self._settings.timeout)
        self._duration.observe(time.monotonic() - started)
        return replies

    async def block(self, command: Command, seconds: float) -> Any:
        """Run a command that Redis holds for up to `seconds`."""
        return (await self._guarded([command], seconds + self._settings.timeout))[0]

    def get_many(self, keys: Sequence[bytes]) -> list[Command]:
        """Commands that read the keys. `values` puts their replies back in one list."""
        if self._clustered:
            return [("GET", key) for key in keys]
        return [("MGET", *keys)]

    @staticmethod
    def values(replies: list[Any]) -> list[bytes | None]:
        return replies[0] if isinstance(replies[0], list) else replies

    async def open(self) -> None:
        if self._client_failed:
            await self._drop_client()
        if self._client is not None:
            return
        try:
            async with asyncio.timeout(_OPENING_TIMEOUT):
                self._client = await open_client(self._settings)
                self._pipe = open_pipe(self._client)
                self._clustered = isinstance(self._client, RedisCluster)
                if isinstance(self._client, RedisCluster):
                    await self._client.initialize()
        except _FAILURES as error:
            self._client_failed = True
            raise StoreUnavailableError(_describe(error)) from None

    def restore(self) -> None:
        if self._reported:
            _log.warning("Redis at %s answers again; caching resumes", self._settings.location)
        self.available = True
        self._reported = False
        self._metrics.store_up.labels().set(1)

    def fail(self, cause: object) -> None:
        if not self._reported:
            self._reported = True
            _log.error(
                "Cannot use Redis at %s: %s. Requests go to the origins until it answers. "
                "Check that it is running and that redis.url (--redis) is right.",
                self._settings.location,
                str(cause).rstrip("."),
            )
        self._metrics.store_up.labels().set(0)
        if self.available:
            self.available = False
            self.on_outage()

    async def close(self) -> None:
        self.available = False
        await self._drop_client()

    async def _drop_client(self) -> None:
        client, self._client, self._client_failed = self._client, None, False
        if client is not None:
            self._pipe.close()
            try:
                async with asyncio.timeout(self._settings.timeout):
                    await close_client(client)
            except _FAILURES as error:
                _log.debug("Closing the Redis client failed: %s", _describe(error))

    async def _guarded(self, commands: Sequence[Command], timeout: float) -> list[Any]:
        client = self._client
        if client is None:
            raise StoreUnavailableError(f"Redis at {self._settings.location} is not connected")
        try:
            return await _send(self._pipe, commands, timeout)
        except _FAILURES as error:
            self._metrics.store_errors.labels().inc()
            if isinstance(error, exceptions.OutOfMemoryError):
                raise StoreFullError("Redis has reached its maxmemory") from None
            if _is_outage(error) and client is self._client:
                self._client_failed = True
                self.fail(_describe(error))
            raise StoreUnavailableError(_describe(error)) from None


async def _send(pipe: Pipe, commands: Sequence[Command], timeout: float) -> list[Any]:
    replies = await pipe.send(commands, timeout)
    for index, reply in enumerate(replies):
        if isinstance(reply, exceptions.NoScriptError):
            (reply,) = await pipe.send([with_source(commands[index])], timeout)
            replies[index] = reply
        if isinstance(reply, Exception):
            raise reply
    return replies


def _is_outage(error: Exception) -> bool:
    """Whether the server is gone or demoted, as opposed to refusing one command."""
    demoted = (exceptions.ReadOnlyError, exceptions.ClusterDownError)
    return isinstance(error, demoted) or not isinstance(error, exceptions.ResponseError)


def _describe(error: Exception) -> str:
    return str(error) or "it did not answer in time"
