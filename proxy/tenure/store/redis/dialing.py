"""Opens connections to a server, logs in, and checks that all of them reach the same process."""

import asyncio
import ssl
from dataclasses import dataclass
from typing import Any

from tenure.store.errors import ReplyError, StoreMisconfiguredError
from tenure.store.redis.connection import RedisConnection
from tenure.store.redis.identity import Identity, find_identity
from tenure.store.redis.local_process import LocalProcess, peer_is_another_user, pid_of_peer
from tenure.store.scripts import Command

Endpoint = tuple[str, int]
"""A host and a port."""

_OLDEST_VERSION = 7
# No ACL can forbid this command.
_HELLO: Command = ("HELLO", 2)


class ServerChangedError(ConnectionError):
    """The server is no longer the primary that the first connection reached."""


@dataclass(frozen=True)
class ConnectOptions:
    """The credentials, TLS context and time-out that apply to every server."""

    login: tuple[Command, ...]
    tls: ssl.SSLContext | None
    timeout: float
    embedded: bool = False
    to_sentinel: bool = False


class RedisDialer:
    def __init__(self, access: ConnectOptions, address: Endpoint | str, name: str = "") -> None:
        """`address` is numeric, or a Unix socket's path. The certificate must be for `name`."""
        self.access = access
        self.identity: Identity | None = None
        self.process: LocalProcess | None = None
        self.clustered = self.primary = False
        self._address = address
        self._name = name

    async def dial(self, connection: RedisConnection) -> None:
        loop, tls = asyncio.get_running_loop(), self.access.tls
        if isinstance(self._address, str):
            await connection.connect(loop.create_unix_connection(lambda: connection, self._address))
            # If a cleaner of temporary files removes the folder, any user can create it again.
            if self.access.embedded and peer_is_another_user(connection.socket):
                raise ConnectionError("another user's socket has taken its place")
        else:
            name = self._name if tls else None
            await connection.connect(
                loop.create_connection(
                    lambda: connection, *self._address, ssl=tls, server_hostname=name
                )
            )
        login = self.access.login
        if self.access.to_sentinel:
            _check_login(await connection.ask([*login, ("PING",)]), "redis.sentinel_password")
            return
        replies = await connection.ask([*login, *self.identity_commands()])
        _check_login(replies[: len(login) + 1], "redis.url and redis.password")
        if self.identity is None:
            await self._learn(connection, replies[-1])
        else:
            self.verify(replies[len(login) :])

    def identity_commands(self) -> list[Command]:
        """Return the commands whose replies `verify` checks."""
        return [_HELLO, *(self.identity.identity_commands if self.identity else ())]

    def verify(self, replies: list[Any]) -> bytes:
        """Return the server's token, if it is still the same."""
        assert self.identity is not None
        if isinstance(replies[0], ReplyError):
            raise replies[0]
        if not self.identity.matches(replies[1:]):
            raise ServerChangedError("it has restarted, or another server has taken its place")
        if _is_primary(as_map(replies[0])) != self.primary:
            raise ServerChangedError("it has changed between primary and replica")
        return self.identity.token

    async def _learn(self, connection: RedisConnection, hello: list[Any]) -> None:
        facts = as_map(hello)
        version = facts[b"version"].decode()
        if int(version.partition(".")[0]) < _OLDEST_VERSION:
            raise StoreMisconfiguredError(
                f"it is version {version}; use Redis 7 or later, or Valkey"
            )
        if facts[b"mode"] == b"sentinel":
            raise StoreMisconfiguredError(
                "it is a Sentinel; name the primary in redis.sentinel_group"
            )
        self.clustered, self.primary = facts[b"mode"] == b"cluster", _is_primary(facts)
        self.identity = await find_identity(connection.ask, self.primary)
        if pid := pid_of_peer(connection.socket, self.identity.pid):
            self.process = LocalProcess(pid, private=self.access.embedded)


def as_map(reply: list[Any]) -> dict[bytes, Any]:
    return dict(zip(reply[::2], reply[1::2], strict=True))


def _is_primary(hello: dict[bytes, Any]) -> bool:
    return hello.get(b"role") not in (b"replica", b"slave")


def _check_login(replies: list[Any], keys: str) -> None:
    for reply in replies:
        if not isinstance(reply, ReplyError):
            continue
        text = str(reply)
        if reply.code in ("WRONGPASS", "NOAUTH") or text.startswith("ERR AUTH"):
            raise StoreMisconfiguredError(f"it refused the user name or password; check {keys}")
        if "SELECT is not allowed in cluster mode" in text:
            raise StoreMisconfiguredError("a cluster has only database 0; remove the number")
        if reply.code not in ("ERR", "NOPERM", "NOPROTO") or "max number of clients" in text:
            raise reply
        # The refusal of an unknown command quotes its arguments, which may be a password.
        text = text.partition(", with args")[0]
        raise StoreMisconfiguredError(
            f"it answered “{text}”; check redis.url, and that this is Redis 7 or later, or Valkey"
        )
