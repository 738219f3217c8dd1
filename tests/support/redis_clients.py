"""A Redis client with no store on top of it, so that nothing reconnects behind a test's back."""

import contextlib

from tenure.config.store import RedisSettings
from tenure.metrics.declarations import Metrics
from tenure.store.redis.client import RedisClient


@contextlib.asynccontextmanager
async def connected(url, **settings):
    redis_client = RedisClient(
        RedisSettings(url=url, **{"timeout": 5, **settings}), Metrics(), lambda: None
    )
    try:
        await redis_client.open()
        redis_client.restore()
        yield redis_client
    finally:
        await redis_client.close()


async def token_at(url, **settings):
    async with connected(url, **settings) as redis_client:
        return (await redis_client.identify([b"key"]))[0]
