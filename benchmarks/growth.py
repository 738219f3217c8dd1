"""What a larger cache costs: CPU time a request, the longest stalls, and Redis's overhead.

python -m benchmarks.growth [--objects 100000 1000000] [--rounds 15] [--seconds 1]

Needs Linux, nginx, redis-server, wrk, and 2 GiB of memory for a million objects.
"""

import argparse
import asyncio
import contextlib
import itertools
import os
import random
import time
from collections.abc import Awaitable, Mapping
from operator import truediv
from statistics import median

import uvloop

from benchmarks import filled, servers, speed, zipf
from benchmarks.filled import RedisServer
from benchmarks.servers import Server
from benchmarks.steal import noting_steal
from benchmarks.wrk import CLIENT_CORE, SERVER_CORE, browser_request, cpu_seconds, drive
from tenure.control.tracked import TrackedObject
from tenure.server.process.worker import Worker
from tenure.store.ledger.entries import LedgerEntry
from tenure.store.objects import CHUNK_SIZE, StoredObject, url_id
from tenure.store.purging.purges import Purge, PurgeKind

_MOST_RATE = 20_000
_HISTORY_RECORDS = 90_000
_WEB_OBJECTS = 10_000
_WATCHED_SECONDS = 3
_WARM_UP_SECONDS = 3
_NEW_NUMBERS = itertools.count(10**9)


def report_overhead(redis: RedisServer, title: str, count: int, make=filled.small_object) -> None:
    before = redis.used_memory()
    occupancy = uvloop.run(filled.fill(redis, count, make))
    extra = redis.used_memory() - before - occupancy
    print(f"{title}: {extra / count:.0f} bytes each ({extra / occupancy:.0%}) beyond occupancy")


def web_object(number: int) -> StoredObject:
    size = zipf.MEDIAN_SIZE * random.Random(number).lognormvariate(0, zipf.SIZE_SIGMA)
    return filled.make_object(number, min(int(size), CHUNK_SIZE))


async def report_history(redis: RedisServer, name: str) -> None:
    async with filled.keeper_on(redis) as manager:
        before, history = (
            redis.used_memory(),
            TrackedObject(b"", "default", "default", 1).pack_history(),
        )
        for start in range(0, _HISTORY_RECORDS, 1000):
            ids = (url_id("default", b"http", b"%d" % each) for each in range(start, start + 1000))
            await manager.state.ledger.update([(LedgerEntry(id, b""), history, None) for id in ids])
        each = (redis.used_memory() - before) / _HISTORY_RECORDS
        print(f"A history record, {name}: {each:.0f} bytes")


def cpu_of_round(proxy: Server, redis: RedisServer, count: int, new: float, seconds: int) -> float:
    """Any stored object is as likely as any other, and a share of the URLs are new."""
    chance = random.Random(next(_NEW_NUMBERS))
    numbers = (
        next(_NEW_NUMBERS) if chance.random() < new else chance.randrange(count)
        for _ in range(_MOST_RATE * seconds)
    )
    heads = [browser_request(filled.target_of(number), chance) for number in numbers]
    before = cpu_seconds(redis.server)
    done = drive(proxy, heads, seconds, 0)
    return 1e6 * (done.cpu + (cpu_seconds(redis.server) - before) / done.requests)


def report_cpu(
    caches: Mapping[int, RedisServer], origin: Server, full: bool, arguments: argparse.Namespace
) -> None:
    """The caches take turns, and each ratio is taken within a round."""
    rounds: dict[int, list[float]] = {count: [] for count in caches}
    with contextlib.ExitStack() as stack:
        proxies = {}
        for count, redis in caches.items():
            capacity = f"{count if full else 2 * count}objects"
            flags = ("--origin", origin.url, "--redis", redis.url, "--capacity", capacity)
            proxy = servers.tenure(*flags, config="cache: {hot_tier: 0}", core=SERVER_CORE)
            proxies[count] = stack.enter_context(proxy)
            cpu_of_round(proxies[count], redis, count, 0.1 * full, _WARM_UP_SECONDS)
        for _, (count, redis) in itertools.product(range(arguments.rounds), caches.items()):
            spent = cpu_of_round(proxies[count], redis, count, 0.1 * full, arguments.seconds)
            rounds[count].append(spent)
    first = next(iter(rounds.values()))
    print("\nCPU time a request, " + ("full, a tenth of URLs new" if full else "hits from Redis"))
    for count, each in rounds.items():
        ratio = median(map(truediv, each, first))
        print(f"{count:>12,} objects{median(each):8.1f} µs{ratio:8.2f}×", flush=True)


async def watch(title: str, redis: RedisServer, work: Awaitable[object]) -> None:
    """A stall is the CPU time of one turn of the loop, so the machine's other work is not in it."""
    redis.client.config_set("slowlog-log-slower-than", 100)
    redis.client.config_set("slowlog-max-len", 100_000)
    redis.client.slowlog_reset()
    started, task, stall = time.monotonic(), asyncio.ensure_future(work), 0.0
    while not task.done():
        before = time.thread_time()
        await asyncio.sleep(0)
        stall = max(stall, time.thread_time() - before)
    task.result()
    seconds = time.monotonic() - started
    # The log holds its own reset too, which takes as long as the last log was.
    logged = (each for each in redis.client.slowlog_get(-1) if b"SLOWLOG" not in each["command"])
    scripts = sorted(slow["duration"] / 1e3 for slow in logged) or [0.0]
    figures = (1e3 * stall, scripts[-1], scripts[int(0.999 * len(scripts))], seconds)
    print(f"{title:<34}" + "".join(f"{figure:10.1f}" for figure in figures), flush=True)


async def report_stalls(redis: RedisServer, count: int) -> None:
    print(f"\n{f'{count:,} objects':<34}   loop ms script ms     99.9%   seconds")
    async with Worker(filled.settings_for(redis, f"{2 * count}objects")) as worker:
        await watch("Ticks", redis, asyncio.sleep(_WATCHED_SECONDS))
        await worker.apply(filled.settings_for(redis, f"{count * 4 // 5}objects"))
        await watch("Repricing after a cut in capacity", redis, asyncio.sleep(_WATCHED_SECONDS))
        for title, kind, value in (
            ("Purging a tenth by tag", PurgeKind.TAG, b"tenth"),
            ("Purging a tenth by prefix", PurgeKind.PREFIX, b"/public/1/"),
        ):
            await watch(title, redis, worker.store.purge(Purge(kind, "default", value)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--objects", type=int, nargs="+", default=[100_000, 1_000_000])
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--seconds", type=int, default=1)
    arguments = parser.parse_args()
    os.sched_setaffinity(0, {CLIENT_CORE})
    for name in ("embedded store", "Redis"):
        with filled.redis_server(embedded=name != "Redis") as redis:
            uvloop.run(report_history(redis, name))
            report_overhead(redis, f"Zipf's sizes, {name}", _WEB_OBJECTS, web_object)
    with contextlib.ExitStack() as stack:
        origin = stack.enter_context(speed.origin_for(speed.WORKLOADS["1k"]))
        caches = {count: stack.enter_context(filled.redis_server()) for count in arguments.objects}
        for count, redis in caches.items():
            report_overhead(redis, f"{count:,} small objects", count)
        for full in (False, True):
            report_cpu(caches, origin, full, arguments)
        for count, redis in caches.items():
            with noting_steal():
                uvloop.run(report_stalls(redis, count))


if __name__ == "__main__":
    main()
