"""Sends all commands to Redis, in batches, under a time-out and behind a circuit breaker."""

import logging
import re
import time
from collections.abc import Callable, Sequence
from typing import Any

from tenure.config.store import RedisSettings
from tenure.metrics.declarations import Metrics
from tenure.store.embedded import EmbeddedSettings
from tenure.store.errors import (
    ConnectionLostError,
    ReplyError,
    StoreFullError,
    StoreInterruptedError,
    StoreMisconfiguredError,
    StoreUnavailableError,
)
from tenure.store.redis.cluster import ClusterPool
from tenure.store.redis.connector import Connector, Pool
from tenure.store.redis.pool import FAILURES
from tenure.store.scripts import Command, with_source

_log = logging.getLogger(__name__)

# These refusals say that the server is not a working primary, whatever the command was. One that
# is raised inside a script may come wrapped in an ERR.
_NOT_SERVING = re.compile(
    r"(ERR .*\W)?(MOVED|REDIRECT|READONLY|UNBLOCKED|NOREPLICAS|MASTERDOWN|CLUSTERDOWN|LOADING"
    r"|MISCONF|BUSY|NOAUTH) "
)


class RedisClient:
    """After one failure to reach Redis, every call fails at once until `restore` is called.

    During the outage `open` connects afresh, and `probe`, `block`, `identify` and `confirm_primary`
    still work. From one `open` to the next outage, each slot's commands go to one primary process.
    """

    def __init__(
        self, settings: RedisSettings, metrics: Metrics, on_outage: Callable[[], None]
    ) -> None:
        self.available = False
        self._on_outage = on_outage
        self._settings = settings
        self._metrics = metrics
        self._connector: Connector | None = None
        self._pool: Pool | None = None
        self._failed = self._reported = False
        self._duration = metrics.redis_duration.labels()

    async def execute(self, commands: Sequence[Command]) -> list[Any]:
        """Send the commands in one round trip, and return their replies."""
        if self.available:
            started = time.monotonic()
            replies = await self._send(commands, urgent=False)
            self._duration.observe(time.monotonic() - started)
            # The replies may predate a purge that failed meanwhile.
            if self.available:
                return replies
        raise StoreUnavailableError(f"Redis at {self._settings.location} is unavailable")

    async def probe(self, commands: Sequence[Command]) -> list[Any]:
        """Run small commands, even during an outage. They do not queue behind large bodies."""
        started = time.monotonic()
        replies = await self._send(commands, urgent=True)
        self._duration.observe(time.monotonic() - started)
        return replies

    async def block(self, command: Command, seconds: float) -> Any:
        """Run a command that Redis holds for up to `seconds`."""
        return (await self._send([command], urgent=True, held=seconds))[0]

    async def identify(self, keys: Sequence[bytes]) -> list[bytes]:
        """Return for each key the identity token of the Redis process that holds it.

        Every worker gets the same token. It asks the servers, and a changed token is an outage.
        """
        pool = self._open_pool()
        try:
            if isinstance(pool, ClusterPool):
                return await pool.identify(keys)
            return [await pool.identify()] * len(keys)
        except FAILURES as error:
            raise self._failure(error, pool) from None

    async def confirm_primary(self) -> None:
        """Fail if Sentinels are replacing the primary. Without Sentinels it costs nothing."""
        pool = self._open_pool()
        assert self._connector is not None
        try:
            await self._connector.confirm_primary()
            if pool is not self._pool:
                raise ConnectionError("the connection was given up")
        except FAILURES as error:
            raise self._failure(error, pool) from None

    def get_many(self, keys: Sequence[bytes]) -> list[Command]:
        """Return commands that read the keys. `values` turns their replies into one list."""
        if isinstance(self._pool, ClusterPool):
            return [("GET", key) for key in keys]
        return [("MGET", *keys)]

    @staticmethod
    def values(replies: list[Any]) -> list[bytes | None]:
        return replies[0] if isinstance(replies[0], list) else replies

    async def open(self) -> None:
        """Connect, unless there is a connection that has not failed."""
        if self._pool is not None and not self._failed:
            return
        self._drop_pool()
        self._connector = self._connector or Connector(self._settings)
        try:
            self._pool = await self._connector.connect()
        except (OSError, ReplyError) as error:
            raise StoreUnavailableError(_describe(error)) from None
        self._failed = False

    def restore(self) -> None:
        if self._reported:
            _log.warning("%s answers again; caching resumes", self._name(capital=True))
        self.available = True
        self._reported = False
        self._metrics.store_up.labels().set(1)

    def fail(self, cause: object) -> None:
        self._failed = True
        if not self._reported:
            self._reported = True
            advice = "Check that it is running and that redis.url (--redis) is right."
            if isinstance(self._settings, EmbeddedSettings):
                advice = "Tenure restarts it if it has died."
            _log.error(
                "Cannot use %s: %s. Nothing is read from it or stored in it until it answers. %s",
                self._name(),
                str(cause).rstrip("."),
                advice,
            )
        self._metrics.store_up.labels().set(0)
        if self.available:
            self.available = False
            self._on_outage()

    async def close(self) -> None:
        self.available = False
        self._drop_pool()
        if self._connector is not None:
            self._connector.close()

    def _name(self, capital: bool = False) -> str:
        if isinstance(self._settings, EmbeddedSettings):
            return "The embedded store" if capital else "the embedded store"
        return f"Redis at {self._settings.location}"

    def _open_pool(self) -> Pool:
        if self._pool is None:
            error = StoreUnavailableError(f"{self._name()} is not connected")
            if self.available:  # It failed again between `open` and `restore`.
                self.fail(error)
            raise error
        return self._pool

    def _drop_pool(self) -> None:
        pool, self._pool = self._pool, None
        if pool is not None:
            pool.close()

    async def _send(
        self, commands: Sequence[Command], urgent: bool, held: float = 0.0
    ) -> list[Any]:
        pool = self._open_pool()
        try:
            replies = await pool.send(commands, urgent, held)
            for reply in replies:
                if isinstance(reply, ReplyError):
                    return await _resolve_refusals(pool, commands, replies, urgent)
        except FAILURES as error:
            raise self._failure(error, pool) from None
        return replies

    def _failure(self, error: Exception, pool: Pool) -> StoreUnavailableError:
        """Begin an outage if the error means one, and return the error for the caller."""
        self._metrics.store_errors.labels().inc()
        cause = _describe(error)
        if isinstance(error, ConnectionLostError):
            return StoreInterruptedError(cause)
        if isinstance(error, ReplyError) and not _NOT_SERVING.match(cause):
            return _refusal(error)
        if pool is self._pool:
            self._drop_pool()
            self.fail(cause)
        return StoreUnavailableError(cause)


async def _resolve_refusals(
    pool: Pool, commands: Sequence[Command], replies: list[Any], urgent: bool
) -> list[Any]:
    """Send the scripts that the server lacks, and raise any other refusal.

    A refusal that means an outage is raised first.
    """
    for reply in replies:
        if isinstance(reply, ReplyError) and _NOT_SERVING.match(str(reply)):
            raise reply
    for index, reply in enumerate(replies):
        if isinstance(reply, ReplyError) and reply.code == "NOSCRIPT":
            (reply,) = await pool.send([with_source(commands[index])], urgent)
            replies[index] = reply
        if isinstance(reply, ReplyError):
            raise reply
    return replies


def _refusal(error: ReplyError) -> StoreUnavailableError:
    if error.code == "OOM":
        return StoreFullError("Redis has reached its maxmemory")
    if "undeclared key" in str(error):
        return StoreMisconfiguredError(
            "it refuses scripts that use keys which they do not declare; "
            "start Dragonfly with --default_lua_flags=allow-undeclared-keys"
        )
    return StoreUnavailableError(str(error))


def _describe(error: Exception) -> str:
    return str(error) or type(error).__name__
