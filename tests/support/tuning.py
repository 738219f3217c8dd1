"""Proxies that are started from a config file, and can be told to read it again."""

import contextlib
import json

import aiohttp
import pytest

from tenure.config.reloading import ConfigSource
from tenure.server.process.worker import Worker
from tests.support.client import fetch
from tests.support.origin import Origin, reply
from tests.support.redis import unique_prefix

FRESH = {"Cache-Control": "max-age=600"}


class Node:
    """Publisher NAME has the host NAME.example, and the test's origin unless it names another."""

    def __init__(self, file, origin, session, redis):
        self.file = file
        self.origin = origin
        self._session = session
        self._redis = redis

    def write(self, publishers=None, admin=None, **config):
        publishers = {
            name: {"hosts": [f"{name}.example"], "origins": [self.origin.url], **more}
            for name, more in (publishers or {"news": {}, "blog": {}}).items()
        }
        state_file = str(self.file.with_suffix(".state"))
        admin = {"listen": "127.0.0.1:0", "state_file": state_file, **(admin or {})}
        fixed = {"listen": "127.0.0.1:0", "admin": admin, "redis": self._redis}
        self.file.write_text(json.dumps({**fixed, "publishers": publishers, **config}, indent=1))

    async def start(self, flags=None):
        source = ConfigSource(self.file, flags or {})
        self.worker = await Worker(source.load(), load=source.load).__aenter__()
        self.admin_url = f"http://{self.worker.admin_address}"

    async def stop(self):
        await self.worker.__aexit__()

    async def restart(self):
        await self.stop()
        await self.start()

    async def get(self, url, headers=None, **more):
        host, _, target = url.partition("/")
        headers = {"Host": host, **(headers or {})}
        return await fetch(self.worker.address.port, f"/{target}", headers, **more)

    async def warm(self, *urls, headers=None):
        for url in urls:
            await self.get(url, headers)
        await self.worker.handler.settle()
        await self.worker.manager.tick()

    async def call(self, method, path, body=None, token=None):
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        url = self.admin_url + (path if path.startswith("/") else f"/api/v1/{path}")
        async with self._session.request(method, url, json=body, headers=headers) as response:
            is_json = response.content_type == "application/json"
            return response.status, await (response.json() if is_json else response.text())

    async def must(self, method, path, body=None, token=None):
        status, answer = await self.call(method, path, body, token)
        assert status == 200, answer
        return answer

    async def reload(self, **config):
        self.write(**config)
        return await self.call("POST", "reload")

    async def override(self, path, values):
        return await self.call("PATCH", f"overrides/{path}", values)

    async def explain(self, url, headers=None):
        return await self.must("POST", "explain", {"url": url, "headers": headers or {}})

    async def publisher(self, name):
        status = await self.must("GET", "status")
        return next(each for each in status["publishers"] if each["name"] == name)

    @property
    def plan(self):
        return self.worker.manager.controller.plan


@pytest.fixture
async def start_node(shared_redis, tmp_path):
    """`await start_node(publishers=..., cache=...)`. The nodes of a test are one fleet.

    With `redis=None` it has the embedded store.
    """
    shared_prefix, nodes = unique_prefix(), []

    async def start(redis=shared_redis, flags=None, prefix=shared_prefix, **config):
        store = {"url": redis.url, "prefix": prefix, "timeout": 5} if redis else {}
        node = Node(tmp_path / f"node{len(nodes)}.yaml", origin, session, store)
        nodes.append(node)
        node.write(**config)
        await node.start(flags)
        stack.push_async_callback(node.stop)
        return node

    async with contextlib.AsyncExitStack() as stack:
        origin = await stack.enter_async_context(Origin(reply(b"hello", FRESH)))
        session = await stack.enter_async_context(aiohttp.ClientSession())
        yield start
