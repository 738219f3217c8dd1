"""Finds out what kind of Redis the settings name, and connects to its primary or primaries."""

import dataclasses
import ssl
from typing import Any

from redis.asyncio.connection import RedisSSLContext, SSLConnection, parse_url

from tenure.config.store import RedisSettings
from tenure.store.embedded import EmbeddedSettings
from tenure.store.errors import ReplyError
from tenure.store.redis.cluster import ClusterPool, read_slots
from tenure.store.redis.dialing import ConnectOptions, Endpoint
from tenure.store.redis.pool import ServerPool, open_pool
from tenure.store.redis.resolving import RedisResolver
from tenure.store.redis.sentinels import Sentinels
from tenure.store.scripts import Command

Pool = ClusterPool | ServerPool


class Connector:
    def __init__(self, settings: RedisSettings) -> None:
        assert settings.url is not None, "the embedded store fills in its URL when it starts"
        options: dict[str, Any] = dict(parse_url(settings.url.get_secret_value()))
        self._settings = settings
        self._options = options
        self._resolver = RedisResolver()
        self._nodes: list[Endpoint] = [(options.get("host", ""), options.get("port", 6379))]
        self._nodes += [(node.host, node.port) for node in settings.other_nodes]
        self._sentinels: Sentinels | None = None
        self._primary: Endpoint | None = None

    async def connect(self) -> Pool:
        """Connect afresh: resolve names, read certificates and ask which server is the primary."""
        settings, options = self._settings, self._options
        password = options.get("password") or (
            settings.password and settings.password.get_secret_value()
        )
        login = _login(options, options.get("username"), password)
        if options.get("db"):
            login += (("SELECT", options["db"]),)
        embedded = isinstance(settings, EmbeddedSettings)
        access = ConnectOptions(login, _tls_context(settings, options), settings.timeout, embedded)
        if "path" in options:
            return _if_primary(await open_pool(access, self._resolver, options["path"]))
        if settings.sentinel_group:
            self._primary = await self._ask_sentinels(access, settings.sentinel_group)
            return _if_primary(await open_pool(access, self._resolver, self._primary))
        for node in self._nodes[:-1]:
            try:
                return await self._connect_through(access, node)
            except (OSError, ReplyError):
                continue
        return await self._connect_through(access, self._nodes[-1])

    async def confirm_primary(self) -> None:
        if self._sentinels is not None and self._primary is not None:
            await self._sentinels.confirm(self._primary)

    def close(self) -> None:
        if self._sentinels is not None:
            self._sentinels.close()
            self._sentinels = None

    async def _ask_sentinels(self, access: ConnectOptions, group: str) -> Endpoint:
        """The `Sentinels` object outlasts outages, so it remembers which Sentinels answer."""
        password = self._settings.sentinel_password
        login = _login(self._options, None, password and password.get_secret_value())
        access = dataclasses.replace(access, login=login, to_sentinel=True)
        self._sentinels = self._sentinels or Sentinels(access, self._resolver, self._nodes, group)
        return await self._sentinels.find_primary(access)

    async def _connect_through(self, access: ConnectOptions, node: Endpoint) -> Pool:
        pool = await open_pool(access, self._resolver, node)
        if not pool.dialer.clustered:
            return _if_primary(pool)
        try:
            return ClusterPool(access, self._resolver, await read_slots(pool, node))
        finally:
            pool.close()


def _if_primary(pool: ServerPool) -> ServerPool:
    if not pool.dialer.primary:
        pool.close()
        raise ConnectionError("it is a replica, not a primary")
    return pool


def _login(options: dict[str, Any], user: str | None, password: Any) -> tuple[Command, ...]:
    commands: list[Command] = []
    if user:
        commands.append(("AUTH", user, password or ""))
    elif password:
        commands.append(("AUTH", password))
    if name := options.get("client_name"):
        commands.append(("CLIENT", "SETNAME", name))
    return tuple(commands)


def _tls_context(settings: RedisSettings, options: dict[str, Any]) -> ssl.SSLContext | None:
    if options.get("connection_class") is not SSLConnection:
        return None
    return RedisSSLContext(
        keyfile=str(settings.key_file) if settings.key_file else None,
        certfile=str(settings.certificate_file) if settings.certificate_file else None,
        cert_reqs=options.get("ssl_cert_reqs", "required"),
        ca_certs=str(settings.ca_file) if settings.ca_file else options.get("ssl_ca_certs"),
        check_hostname=options.get("ssl_check_hostname", True),
    ).get()
