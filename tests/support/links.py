"""A link to Redis with no store on top of it, so that nothing reconnects behind a test's back."""

import contextlib

from tenure.config.store import RedisSettings
from tenure.metrics.declarations import Metrics
from tenure.store.link import Link


@contextlib.asynccontextmanager
async def linked(url, **settings):
    link = Link(RedisSettings(url=url, **{"timeout": 5, **settings}), Metrics())
    try:
        await link.open()
        link.restore()
        yield link
    finally:
        await link.close()


async def token_at(url, **settings):
    async with linked(url, **settings) as link:
        return (await link.identify([b"key"]))[0]
