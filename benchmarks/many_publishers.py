"""What 1,000 publishers cost a running proxy: its tick, a scrape, status, a purge and a reload.

python -m benchmarks.many_publishers

Every publisher has a guarantee and traffic, and the cache is full. The tick's cost is the CPU time
of the worker and of Redis while they run it. Requests are sent between ticks, so that their own
cost is left out.
"""

import argparse
import asyncio
import random
import statistics
import time

import aiohttp
import redis
import uvloop
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from benchmarks import live
from benchmarks.simulated import print_row
from benchmarks.tick_cost import GUARANTEES
from tenure.config.settings import Settings
from tenure.manager import manager
from tenure.server.process.worker import Worker

OBJECTS_EACH = 4
REQUESTS_A_TICK = 100
WARMING_TICKS = 100
TICKS = 100


async def page(request: web.BaseRequest) -> web.Response:
    return web.Response(headers={"Cache-Control": "max-age=3600", "Cache-Tag": request.path[1:]})


class Bench:
    def __init__(self, worker: Worker, session: aiohttp.ClientSession, store: redis.Redis) -> None:
        self.worker = worker
        self.session = session
        self.store = store
        self.names = list(worker.settings.publishers)
        self.draw = random.Random(0)

    async def visit(self, name: str, number: int) -> None:
        url = f"http://{self.worker.address}/{number}"
        async with self.session.get(url, headers={"Host": name}) as response:
            await response.read()

    async def traffic(self) -> None:
        names = self.draw.choices(self.names, k=REQUESTS_A_TICK)
        numbers = [int(self.draw.paretovariate(0.4)) for _ in names]
        await asyncio.gather(*map(self.visit, names, numbers))
        await self.worker.handler.settle()

    def redis_seconds(self) -> float:
        used = self.store.info("cpu")
        return used["used_cpu_sys"] + used["used_cpu_user"]

    async def timed_tick(self) -> tuple[float, float]:
        theirs, ours = self.redis_seconds(), time.process_time()
        await self.worker.manager.tick(every_hit=False)
        await self.worker.overrider.refresh()
        return time.process_time() - ours, self.redis_seconds() - theirs

    async def timed_call(self, title: str, path: str, body: dict | None = None) -> None:
        start, url = time.perf_counter(), f"http://{self.worker.admin_address}{path}"
        async with self.session.request("POST" if body else "GET", url, json=body) as response:
            text = await response.text()
        size = f"{len(text) / 1e6:.1f} MB, {response.content_length / 1e6:.2f} MB as sent"
        print_row(title, f"{time.perf_counter() - start:.2f} s", text.strip() if body else size)


async def measure(bench: Bench, interval: float) -> None:
    for _ in range(WARMING_TICKS):
        await bench.traffic()
        await bench.timed_tick()
    ticks = []
    for _ in range(TICKS):
        await bench.traffic()
        ticks.append(await bench.timed_tick())
    for title, costs in zip(("worker", "Redis"), zip(*ticks, strict=True), strict=True):
        share = f"{statistics.fmean(costs) / interval:.1%} of a core"
        print_row(f"The leader's tick, in the {title}", share, f"longest {max(costs) * 1e3:.0f} ms")
    await bench.timed_call("/metrics", "/metrics")
    await bench.timed_call("/api/v1/status", "/api/v1/status?history=true")
    await bench.timed_call("A tag purge for all", "/api/v1/purge", {"tag": "1"})
    await bench.timed_call("A prefix purge for all", "/api/v1/purge", {"prefix": "/2"})
    start = time.perf_counter()
    await bench.worker.apply(bench.worker.settings)
    print_row("A reload, once the file is read", f"{time.perf_counter() - start:.2f} s", "")


async def run(count: int, url: str) -> None:
    interval, manager.TICK = manager.TICK, 3600  # The benchmark runs the ticks itself.
    async with RawTestServer(page) as origin:
        shared = {"origins": [f"http://127.0.0.1:{origin.port}"]}
        publishers = {
            f"site{n}": {"hosts": [f"site{n}"], **shared, **GUARANTEES[n % len(GUARANTEES)]}
            for n in range(count)
        }
        config = {"listen": "127.0.0.1:0", "admin": {"listen": "127.0.0.1:0"}}
        config |= {"redis": {"url": url, "timeout": 5}, "publishers": publishers}
        settings = Settings.model_validate(
            config | {"cache": {"capacity": f"{OBJECTS_EACH * count}objects"}}
        )
        async with Worker(settings) as worker, aiohttp.ClientSession() as session:
            with redis.Redis.from_url(url) as store:
                await measure(Bench(worker, session, store), interval)


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    with live.redis_server() as redis_url:
        uvloop.run(run(1000, redis_url))
