"""The one way to Redis: batches of commands under a time-out, behind a circuit breaker."""

import logging
import re
import time
from collections.abc import Callable, Sequence
from typing import Any

from tenure.config.store import RedisSettings
from tenure.metrics.declarations import Metrics
from tenure.store.client import Client, Pipe
from tenure.store.cluster import ClusterPipe
from tenure.store.embedded import EmbeddedSettings
from tenure.store.errors import (
    ConnectionLostError,
    ReplyError,
    StoreFullError,
    StoreInterruptedError,
    StoreMisconfiguredError,
    StoreUnavailableError,
)
from tenure.store.pipe import FAILURES
from tenure.store.scripts import Command, with_source

_log = logging.getLogger(__name__)

# These refusals say that the server is not a working primary, whatever the command was. One that
# is raised inside a script may come wrapped in an ERR.
_NOT_SERVING = re.compile(
    r"(ERR .*\W)?(MOVED|REDIRECT|READONLY|UNBLOCKED|NOREPLICAS|MASTERDOWN|CLUSTERDOWN|LOADING"
    r"|MISCONF|BUSY|NOAUTH) "
)


class Link:
    """After one failure to reach Redis, every call fails at once until `restore` is called.

    Meanwhile `open` connects afresh, and `probe`, `block`, `identify` and `confirm_primary` get
    through. From one `open` to the next outage, each slot's commands go to one primary process.
    """

    def __init__(self, settings: RedisSettings, metrics: Metrics) -> None:
        self.available = False
        self.on_outage: Callable[[], None] = lambda: None
        self._settings = settings
        self._metrics = metrics
        self._client: Client | None = None
        self._pipe: Pipe | None = None
        self._clustered = self._failed = self._reported = False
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
        """Like `execute`, for small commands. They do not queue behind large bodies."""
        started = time.monotonic()
        replies = await self._send(commands, urgent=True)
        self._duration.observe(time.monotonic() - started)
        return replies

    async def block(self, command: Command, seconds: float) -> Any:
        """Run a command that Redis holds for up to `seconds`."""
        return (await self._send([command], urgent=True, held=seconds))[0]

    async def identify(self, keys: Sequence[bytes]) -> list[bytes]:
        """For each key, a token that names the process holding it and its history as a primary.

        Every worker gets the same token. It asks the servers, and a changed token is an outage.
        """
        pipe = self._open_pipe()
        try:
            if isinstance(pipe, ClusterPipe):
                return await pipe.identify(keys)
            return [await pipe.identify()] * len(keys)
        except FAILURES as error:
            raise self._failure(error, pipe) from None

    async def confirm_primary(self) -> None:
        """Fail if Sentinels are replacing the primary. Without Sentinels it costs nothing."""
        pipe = self._open_pipe()
        assert self._client is not None
        try:
            await self._client.confirm_primary()
            if pipe is not self._pipe:
                raise ConnectionError("the connection was given up")
        except FAILURES as error:
            raise self._failure(error, pipe) from None

    def get_many(self, keys: Sequence[bytes]) -> list[Command]:
        """Commands that read the keys. `values` puts their replies back in one list."""
        if self._clustered:
            return [("GET", key) for key in keys]
        return [("MGET", *keys)]

    @staticmethod
    def values(replies: list[Any]) -> list[bytes | None]:
        return replies[0] if isinstance(replies[0], list) else replies

    async def open(self) -> None:
        """Connect, unless the link is connected and has not failed since."""
        if self._pipe is not None and not self._failed:
            return
        self._drop_pipe()
        self._client = self._client or Client(self._settings)
        try:
            self._pipe = await self._client.connect()
        except (OSError, ReplyError) as error:
            raise StoreUnavailableError(_describe(error)) from None
        self._failed = False
        self._clustered = isinstance(self._pipe, ClusterPipe)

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
            self.on_outage()

    async def close(self) -> None:
        self.available = False
        self._drop_pipe()
        if self._client is not None:
            self._client.close()

    def _name(self, capital: bool = False) -> str:
        if isinstance(self._settings, EmbeddedSettings):
            return "The embedded store" if capital else "the embedded store"
        return f"Redis at {self._settings.location}"

    def _open_pipe(self) -> Pipe:
        if self._pipe is None:
            error = StoreUnavailableError(f"{self._name()} is not connected")
            if self.available:  # It failed again between `open` and `restore`.
                self.fail(error)
            raise error
        return self._pipe

    def _drop_pipe(self) -> None:
        pipe, self._pipe = self._pipe, None
        if pipe is not None:
            pipe.close()

    async def _send(
        self, commands: Sequence[Command], urgent: bool, held: float = 0.0
    ) -> list[Any]:
        pipe = self._open_pipe()
        try:
            replies = await pipe.send(commands, urgent, held)
            for reply in replies:
                if isinstance(reply, ReplyError):
                    return await _resolve_refusals(pipe, commands, replies, urgent)
        except FAILURES as error:
            raise self._failure(error, pipe) from None
        return replies

    def _failure(self, error: Exception, pipe: Pipe) -> StoreUnavailableError:
        """Fail the link if the error is an outage, and return what the caller should get."""
        self._metrics.store_errors.labels().inc()
        cause = _describe(error)
        if isinstance(error, ConnectionLostError):
            return StoreInterruptedError(cause)
        if isinstance(error, ReplyError) and not _NOT_SERVING.match(cause):
            return _refusal(error)
        if pipe is self._pipe:
            self._drop_pipe()
            self.fail(cause)
        return StoreUnavailableError(cause)


async def _resolve_refusals(
    pipe: Pipe, commands: Sequence[Command], replies: list[Any], urgent: bool
) -> list[Any]:
    """Send the scripts that the server lacks. Raise any other refusal, an outage's first."""
    for reply in replies:
        if isinstance(reply, ReplyError) and _NOT_SERVING.match(str(reply)):
            raise reply
    for index, reply in enumerate(replies):
        if isinstance(reply, ReplyError) and reply.code == "NOSCRIPT":
            (reply,) = await pipe.send([with_source(commands[index])], urgent)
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
