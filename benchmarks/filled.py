"""A Redis that already holds many objects, put there by the manager but without HTTP."""

import asyncio
import contextlib
import random
import time
from collections.abc import AsyncIterator, Callable, Iterator
from dataclasses import dataclass
from email.utils import formatdate

from redis import Redis

from benchmarks import servers
from benchmarks.servers import HOST, Server
from benchmarks.wrk import SERVER_CORE
from tenure.config.settings import Settings
from tenure.manager.manager import Admission, Manager
from tenure.metrics.declarations import Metrics
from tenure.rules.messages import Response
from tenure.store.embedded import server_binary
from tenure.store.objects import StoredObject
from tenure.store.store import Store

_AT_ONCE = 1024


@dataclass(frozen=True)
class RedisServer:
    server: Server
    client: Redis

    @property
    def url(self) -> str:
        return f"redis://{HOST}:{self.server.port}/0"

    def used_memory(self) -> int:
        return int(self.client.info("memory")["used_memory"])


@contextlib.contextmanager
def redis_server(*, embedded: bool = False) -> Iterator[RedisServer]:
    """Debian's Redis, or the program that the embedded store runs."""
    program = str(server_binary()) if embedded else servers.find_program("redis-server")
    (port,) = servers.free_ports(1)
    with servers.scratch_folder() as folder:
        command = [program, "--bind", HOST, "--port", str(port)]
        command += ["--save", "", "--dir", str(folder)]
        with (
            servers.running(command, folder, port, core=SERVER_CORE) as server,
            Redis(HOST, port) as client,
        ):
            yield RedisServer(server, client)


def settings_for(redis: RedisServer, capacity: str, origin: str = "http://127.0.0.1:1") -> Settings:
    return Settings.model_validate(
        {
            "listen": f"{HOST}:0",
            "admin": {"listen": f"{HOST}:0"},
            "redis": {"url": redis.url, "timeout": 30},
            "cache": {"capacity": capacity},
            "publishers": {"default": {"origins": [origin]}},
        }
    )


@contextlib.asynccontextmanager
async def keeper_on(redis: RedisServer) -> AsyncIterator[Manager]:
    settings = settings_for(redis, "1TiB")
    metrics = Metrics(settings.publishers)
    store = Store(settings.redis, metrics)
    manager = Manager(settings, store, metrics)
    await store.start()
    await manager.start()
    try:
        yield manager
    finally:
        await manager.close()
        await store.close()


def target_of(number: int) -> str:
    return f"/public/{number % 10}/{number}"


def make_object(number: int, size: int, tags: tuple[bytes, ...] = ()) -> StoredObject:
    now = time.time()
    fields = [
        (b"Date", formatdate(now, usegmt=True).encode()),
        (b"Content-Type", b"application/octet-stream"),
        (b"ETag", b'"%d"' % number),
        (b"Cache-Control", b"max-age=86400"),
    ]
    url = b"site.example" + target_of(number).encode()
    response, body = Response(200, b"OK", fields), bytes(size)
    return StoredObject(
        "default", "default", b"http", url, b"", response, now, now, size, body, tags=tags
    )


def small_object(number: int) -> StoredObject:
    """One in ten has the tag `tenth`."""
    size = random.Random(number % 1000).randrange(200, 1200)
    return make_object(number, size, () if number % 10 else (b"tenth",))


async def fill(redis: RedisServer, count: int, make: Callable[[int], StoredObject]) -> int:
    """Returns the occupancy in bytes."""
    async with keeper_on(redis) as manager:
        store = manager.state.store
        for start in range(0, count, _AT_ONCE):
            objects = map(make, range(start, min(start + _AT_ONCE, count)))
            offers = (manager.offer(o, store.unshared_lock(o.id), keep_until=None) for o in objects)
            if set(await asyncio.gather(*offers)) != {Admission.STORED}:
                raise servers.ServerError("an object was not stored")
        return (await store.ledger.read([]))[1].bytes
