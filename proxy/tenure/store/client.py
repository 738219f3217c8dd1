"""Finds out what kind of Redis the settings name, and makes the client for it."""

from typing import Any

from redis import exceptions
from redis.asyncio import ConnectionPool, Redis, RedisCluster, Sentinel
from redis.asyncio.cluster import ClusterNode
from redis.asyncio.connection import SSLConnection, parse_url
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff

from tenure.config.store import RedisSettings
from tenure.store.errors import StoreMisconfiguredError

Client = Redis | RedisCluster

_OLDEST_VERSION = 7
# Batching keeps a handful in use. A full pool would look like an outage, so it must never fill.
_CONNECTION_LIMIT = 10_000
_UNREACHABLE = (exceptions.ConnectionError, exceptions.TimeoutError, OSError)


async def open_client(settings: RedisSettings) -> Client:
    assert settings.url is not None, "the embedded store fills in its URL when it starts"
    options = _options(settings, settings.url.get_secret_value())
    if "path" in options:
        await _greet(options, settings)
        return _plain_client(options)
    addresses = [(options.pop("host"), options.pop("port", 6379))]
    addresses += [(node.host, node.port) for node in settings.other_nodes]
    if settings.sentinel_group:
        return await _sentinel_client(options, addresses, settings.sentinel_group, settings)
    failure: Exception | None = None
    for host, port in addresses:
        node_options = {**options, "host": host, "port": port}
        try:
            mode = await _greet(node_options, settings)
        except _UNREACHABLE as error:
            failure = error
        else:
            if mode == b"cluster":
                return _cluster_client(options, addresses)
            return _plain_client(node_options)
    assert failure is not None
    raise failure


async def close_client(client: Client) -> None:
    await client.aclose()
    if isinstance(client, Redis):
        sentinel = getattr(client.connection_pool, "sentinel_manager", None)
        for watcher in sentinel.sentinels if sentinel else ():
            await watcher.aclose()


def _options(settings: RedisSettings, url: str) -> dict[str, Any]:
    options: dict[str, Any] = {
        "protocol": 2,
        "driver_info": None,
        # The link times each batch as a whole, which is much cheaper than a timer for each reply.
        "socket_timeout": None,
        "socket_connect_timeout": settings.timeout / 2,
        "socket_read_size": 512 * 1024,
        "retry": Retry(NoBackoff(), 0),
        "max_connections": _CONNECTION_LIMIT,
        **parse_url(url),
    }
    if settings.password and not options.get("password"):
        options["password"] = settings.password.get_secret_value()
    for name, path in (
        ("ssl_ca_certs", settings.ca_file),
        ("ssl_certfile", settings.certificate_file),
        ("ssl_keyfile", settings.key_file),
    ):
        if path is not None:
            options[name] = str(path)
    return options


def _plain_client(options: dict[str, Any]) -> Redis:
    return Redis.from_pool(ConnectionPool(**options))


def _with_ssl_flag(options: dict[str, Any]) -> dict[str, Any]:
    options = dict(options)
    if options.pop("connection_class", None) is SSLConnection:
        options["ssl"] = True
    return options


def _cluster_client(options: dict[str, Any], addresses: list[tuple[str, int]]) -> RedisCluster:
    if options.get("db"):
        raise StoreMisconfiguredError("a cluster has only database 0; remove the number")
    return RedisCluster(
        startup_nodes=[ClusterNode(host, port) for host, port in addresses],
        dynamic_startup_nodes=False,
        **_with_ssl_flag(options),
    )


async def _sentinel_client(
    options: dict[str, Any], addresses: list[tuple[str, int]], group: str, settings: RedisSettings
) -> Redis:
    options = _with_ssl_flag(options)
    password = settings.sentinel_password
    sentinel_options = {
        **options,
        "db": 0,
        "username": None,
        "password": password.get_secret_value() if password else None,
        "socket_timeout": settings.timeout / 2,
    }
    sentinel = Sentinel(addresses, sentinel_kwargs=sentinel_options)
    client: Redis = sentinel.master_for(group, **options)
    try:
        await _check_server(client)
    except BaseException:
        await close_client(client)
        raise
    return client


async def _greet(options: dict[str, Any], settings: RedisSettings) -> bytes:
    async with _plain_client({**options, "socket_timeout": settings.timeout}) as client:
        return await _check_server(client)


async def _check_server(client: Redis) -> bytes:
    """Return the server's mode. HELLO tells it, and no ACL can forbid that command."""
    try:
        reply = await client.execute_command("HELLO", 2)  # type: ignore[no-untyped-call]
    except exceptions.AuthenticationError:
        raise StoreMisconfiguredError(
            "it refused the user name or password; check redis.url and redis.password"
        ) from None
    except exceptions.ResponseError as error:
        raise StoreMisconfiguredError(
            f"it answered “{error}”; check redis.url, and that this is Redis 7 or later, or Valkey"
        ) from None
    facts = dict(zip(reply[::2], reply[1::2], strict=True))
    version = facts[b"version"].decode()
    if int(version.partition(".")[0]) < _OLDEST_VERSION:
        raise StoreMisconfiguredError(f"it is version {version}; use Redis 7 or later, or Valkey")
    if facts[b"mode"] == b"sentinel":
        raise StoreMisconfiguredError("it is a Sentinel; name the primary in redis.sentinel_group")
    return bytes(facts[b"mode"])
