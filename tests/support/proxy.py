"""A whole proxy in the test's own event loop, on a real Redis."""

import contextlib
import time

import pytest

from tests.support.audit import discrepancies, stored_objects
from tests.support.redis import unique_prefix
from tests.support.waiting import eventually


class Clock:
    """What freshness is judged by. It runs like the real one, and jumps when told to."""

    def __init__(self):
        self.offset = 0.0

    def __call__(self):
        return time.time() + self.offset

    def advance(self, seconds):
        self.offset += seconds


class Proxy:
    def __init__(self, worker, clock, redis):
        self.worker = worker
        self.clock = clock
        self.redis = redis
        self.metrics = worker.metrics
        self.store = worker.store
        self.prefix = worker.settings.redis.prefix
        self.address = worker.address
        self.port = worker.address.port
        self.url = f"http://{worker.address}"
        self.admin_url = f"http://{worker.admin_address}"

    async def settle(self):
        """Wait for background fetches, then book all hits and refresh the gauges."""
        await self.worker.handler.settle()
        await self.worker.manager.tick()

    def stored(self):
        """Every object that is really in Redis."""
        return [stored for stored, _ in stored_objects(self.redis.client, self.prefix)]

    def keys(self, pattern):
        """Redis keys: `o:*` for objects, `b:*` for chunked bodies."""
        return self.redis.client.keys(f"{self.prefix}:*}}:{pattern}")

    async def audit(self):
        """The ledger must equal Redis, once the sweep has caught up with expiries and losses."""

        async def agrees():
            await self.settle()
            return not discrepancies(self.redis.client, self.prefix)

        try:
            await eventually(agrees, 10)
        except TimeoutError:
            pytest.fail("\n".join(discrepancies(self.redis.client, self.prefix)))


@pytest.fixture
async def start_proxy(shared_redis):
    """`await start_proxy(config)`. Proxies of one test share a cache and a clock, like workers.

    With `redis=own_redis` the test may break the server; the ledger is checked if it is back.
    """
    from tenure.config.settings import Settings
    from tenure.server.process.worker import Worker

    prefix, clock, proxies = unique_prefix(), Clock(), []

    async def start(config, redis=shared_redis):
        # Generous, so that a busy machine is not taken for an outage.
        store = {"url": redis.url, "prefix": prefix, "timeout": 5, **config.get("redis", {})}
        admin = {"listen": "127.0.0.1:0", **config.get("admin", {})}
        config = {"listen": "127.0.0.1:0", **config, "admin": admin, "redis": store}
        worker = await stack.enter_async_context(Worker(Settings.model_validate(config), clock))
        proxies.append(Proxy(worker, clock, redis))
        return proxies[-1]

    async with contextlib.AsyncExitStack() as stack:
        yield start
        for proxy in proxies:
            await proxy.worker.stop_serving()
        for proxy in proxies:
            if proxy.store.available and proxy.redis.is_running():
                await proxy.audit()
