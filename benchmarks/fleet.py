"""Three nodes on a three-shard cluster against one node on one Redis, on the same requests.

Also what a request costs Redis.

python -m benchmarks.fleet
"""

import argparse
import asyncio
import contextlib
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

import uvloop

from benchmarks import live, servers
from tenure.simulation.workloads import Workload
from tests.support.redis import RedisServer
from tests.support.topologies import Cluster


@dataclass(frozen=True)
class Trial:
    requests: int = 24_000
    objects: int = 10_000
    rate: float = 600
    size: int = 1024
    flags: Sequence[str] = ("--capacity", "1000objects")


@dataclass(frozen=True)
class Result:
    hit_ratio: float
    """Of the second half of the requests."""
    alphas: list[float]
    occupancies: list[float]


async def run(trial: Trial, redis_url: str, node_count: int) -> Result:
    async with contextlib.AsyncExitStack() as stack:
        origin = await stack.enter_async_context(live.sized_origin())
        flags = ("--origin", origin, "--redis", redis_url, *trial.flags)
        nodes = [stack.enter_context(servers.tenure(*flags)) for _ in range(node_count)]
        workload = Workload(requests=trial.requests, objects=trial.objects, rate=trial.rate)
        requests = [
            (due, f"{nodes[number % node_count].url}/{trial.size}/{key}")
            for number, (due, key, *_) in enumerate(workload)
        ]
        answers = await live.send_on_time(requests)
        readings = await asyncio.gather(*map(live.read_metrics, nodes))
    return Result(
        statistics.fmean(answer.hit for answer in answers[len(answers) // 2 :]),
        [reading["tenure_alpha"] for reading in readings],
        [reading["tenure_occupancy_objects"] for reading in readings],
    )


async def _compare() -> None:
    with servers.scratch_folder() as folder:
        with RedisServer(folder, "--save", "") as server:
            print("one node:   ", await run(Trial(), server.url, 1))
        with Cluster(folder) as cluster:
            print("three nodes:", await run(Trial(), (await cluster.start()).url, 3))


def _spent(server: RedisServer) -> list[float]:
    """Commands, with those inside scripts, and CPU seconds."""
    server_info = server.client.info("all")
    return [
        server_info["total_commands_processed"],
        server_info["used_cpu_user"] + server_info["used_cpu_sys"],
    ]


async def _costs() -> None:
    seconds, rate = 5, 1000
    count = seconds * rate
    phases = {"miss": range(count), "hit from Redis": range(count), "hot hit": [0] * count}
    async with contextlib.AsyncExitStack() as stack:
        origin = await stack.enter_async_context(live.sized_origin())
        folder = stack.enter_context(servers.scratch_folder())
        server = stack.enter_context(RedisServer(folder, "--save", ""))
        flags = ("--origin", origin, "--redis", server.url)

        async def spent_on(requests: list[tuple[float, str]]) -> list[float]:
            before = _spent(server)
            await asyncio.gather(live.send_on_time(requests), asyncio.sleep(seconds + 0.3))
            return [end - start for start, end in zip(before, _spent(server), strict=True)]

        def show(name: str, spent: list[float], less: list[float], divisor: float) -> None:
            run, cpu = ((a - b) / divisor for a, b in zip(spent, less, strict=True))
            print(f"| {name} | {run:.1f} | {cpu * 1e6:.0f} µs |")

        print("| | Commands | Redis CPU |")
        node = stack.enter_context(servers.tenure(*flags))
        idle = await spent_on([])
        for name, keys in phases.items():
            requests = [(n / rate, f"{node.url}/1024/{key}") for n, key in enumerate(keys)]
            show(name, await spent_on(requests), idle, count)
            if name == "miss":
                idle = await spent_on([])
        show("the leader, each second", idle, [0, 0], seconds + 0.3)
        stack.enter_context(servers.tenure(*flags))
        show("another worker, each second", await spent_on([]), idle, seconds + 0.3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=("compare", "costs"))
    part = parser.parse_args().part
    if part != "costs":
        uvloop.run(_compare())
    if part != "compare":
        uvloop.run(_costs())


if __name__ == "__main__":
    main()
