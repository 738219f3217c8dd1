"""A proxy in front of an origin that numbers its answers, for tests of purges."""

import itertools

import aiohttp
import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer
from yarl import URL

PUBLISHERS = {
    "news": {"hosts": ["news.example"], "caching": {"ignore_query": ["utm_*"], "sort_query": True}},
    "shop": {"hosts": ["news.example"], "paths": ["/shop"]},
    "blog": {"hosts": ["*.blog.example"]},
}


class Site:
    """URLs are written `host/path`. A page's tag is the last segment of its path."""

    def __init__(self, proxy, session):
        self.proxy = proxy
        self.session = session
        self.seen = {}

    async def send(self, method, url, headers=None):
        host, _, target = url.partition("/")
        address = URL(f"{self.proxy.url}/{target}", encoded=True)
        headers = {"Host": host, **(headers or {})}
        async with self.session.request(method, address, headers=headers) as response:
            return response.status, await response.text()

    async def store(self, *urls):
        self.seen = {url: await self.send("GET", url) for url in urls}
        await self.proxy.settle()
        assert await self.changed() == []

    async def changed(self):
        """The stored URLs that now come from the origin again."""
        return [url for url, seen in self.seen.items() if await self.send("GET", url) != seen]

    async def admin(self, method, path, **options):
        async with self.session.request(method, self.proxy.admin_url + path, **options) as response:
            is_json = response.content_type == "application/json"
            return response.status, await (response.json() if is_json else response.text())

    async def purge(self, headers=None, **content):
        return await self.admin("POST", "/api/v1/purge", json=content, headers=headers)


@pytest.fixture
async def start_site(start_proxy):
    numbers = itertools.count()

    async def answer(request):
        headers = {"Cache-Control": "max-age=600", "Surrogate-Key": request.path.split("/")[-1]}
        return web.Response(text=str(next(numbers)), headers=headers)

    async def start(config=None, **options):
        origins = {"origins": [f"http://127.0.0.1:{origin.port}"]}
        publishers = {name: each | origins for name, each in PUBLISHERS.items()}
        proxy = await start_proxy({"publishers": publishers, **(config or {})}, **options)
        return Site(proxy, session)

    async with RawTestServer(answer) as origin, aiohttp.ClientSession() as session:
        yield start
