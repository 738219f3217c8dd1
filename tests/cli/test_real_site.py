"""Debian's python3-doc on nginx, crawled directly and through `tenure serve`."""

import asyncio
import hashlib
import os
from pathlib import Path
from urllib.parse import quote

import aiohttp

from benchmarks import servers
from tests.support.programs import require
from tests.support.waiting import eventually

COMPARED_HEADERS = ("Content-Type", "Content-Length", "ETag", "Last-Modified")


def targets_of(site):
    return [
        "/" + quote(str(Path(folder, name).relative_to(site)))
        for folder, _, names in os.walk(site, followlinks=True)
        for name in names
        if Path(folder, name).exists()
    ]


async def crawl(server, targets):
    async def visit(target):
        async with session.get(target) as response:
            digest = hashlib.sha256(await response.read()).hexdigest()
            return response.status, digest, *map(response.headers.get, COMPARED_HEADERS)

    connector = aiohttp.TCPConnector(limit=8)
    async with aiohttp.ClientSession(
        server.url, connector=connector, auto_decompress=False
    ) as session:
        return dict(zip(targets, await asyncio.gather(*map(visit, targets)), strict=True))


async def stored_objects(proxy):
    async with aiohttp.request("GET", proxy.admin_url + "/metrics") as response:
        lines = (await response.text()).splitlines()
    return sum(float(line.split()[-1]) for line in lines if line.startswith("tenure_occupancy_obj"))


async def test_a_crawl_is_identical_cold_and_warm_and_the_warm_one_leaves_the_origin_idle():
    require("nginx")
    site = require("/usr/share/doc/python3/html")
    targets = targets_of(site)
    assert len(targets) > 500

    # nginx sends no Cache-Control here, so all freshness is heuristic.
    with (
        servers.nginx(f"root {site};", access_log=True) as origin,
        servers.tenure("--origin", origin.url) as proxy,
    ):

        def origin_requests():
            return (origin.folder / "access.log").read_bytes().count(b"\n")

        direct = await crawl(origin, targets)
        assert {status for status, *_ in direct.values()} == {200}

        assert await crawl(proxy, targets) == direct
        await eventually(lambda: origin_requests() == 2 * len(targets))
        async with asyncio.timeout(10):
            while await stored_objects(proxy) < len(targets):
                await asyncio.sleep(0.05)

        assert await crawl(proxy, targets) == direct
        assert origin_requests() == 2 * len(targets)
