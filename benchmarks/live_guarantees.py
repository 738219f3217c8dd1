"""Publishers' guarantees through the running proxy, beside Varnish with the same memory.

python -m benchmarks.live_guarantees FOLDER [floor|target|budget] [--publisher NAME]

The requests are those of benchmarks.guarantees, in order, sent as fast as the answers come.
Tenure's hot tier is off, so that it has no memory that Varnish lacks.
"""

import argparse
import asyncio
import contextlib
import heapq
import json
import statistics
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import aiohttp
import uvloop

from benchmarks import servers
from benchmarks.guarantees import CAPACITY, DAY, WARM, Traffic, as_publisher, flood
from benchmarks.simulated import print_row, read_traces

CONNECTIONS = 16
REQUESTS_BETWEEN_SAMPLES = 500


@dataclass
class Tally:
    """What followed the warm-up."""

    requests: Counter[str] = field(default_factory=Counter)
    hits: Counter[str] = field(default_factory=Counter)
    samples: list[dict[str, dict]] = field(default_factory=list)
    """Tenure's status of each publisher."""

    def hit_ratio(self, name: str) -> float:
        return self.hits[name] / self.requests[name]

    def occupancy(self, name: str) -> float:
        return statistics.fmean(sample[name]["bytes"] for sample in self.samples)


def is_hit(headers) -> bool:
    """Whether the origin was spared a request."""
    if status := headers.get("Cache-Status"):
        return "; hit" in status or ("collapsed" in status and "collapsed=?0" not in status)
    return " " in headers["X-Varnish"]  # A hit also names the fetch that stored it.


async def send(cache: servers.Server, requests: list[tuple[float, str, str]], warm: float) -> Tally:
    tally, remaining = Tally(), enumerate(requests)

    async def client(session: aiohttp.ClientSession) -> None:
        for index, (time, name, path) in remaining:
            async with session.get(cache.url + path, headers={"Host": name}) as response:
                await response.read()
            if time < warm:
                continue
            tally.requests[name] += 1
            tally.hits[name] += is_hit(response.headers)
            if cache.admin_port and index % REQUESTS_BETWEEN_SAMPLES == 0:
                async with session.get(f"{cache.admin_url}/api/v1/status") as response:
                    publishers = (await response.json())["publishers"]
                tally.samples.append({each["name"]: each for each in publishers})

    async with aiohttp.ClientSession(raise_for_status=True) as session:
        await asyncio.gather(*(client(session) for _ in range(CONNECTIONS)))
    return tally


@contextlib.contextmanager
def sized_origin(sizes: set[int]) -> Iterator[servers.Server]:
    """nginx, which answers `/SIZE/anything` with that many bytes and leaves the cores to us."""
    with servers.nginx(
        r"location ~ ^/(\d+)/ { root .; try_files /$1 =404; expires 1y; }"
    ) as origin:
        for size in sizes:
            with (origin.folder / str(size)).open("wb") as file:
                file.truncate(size)
        yield origin


def run(
    *traffic: Traffic, guarantees: dict | None, capacity: int = CAPACITY, warm: float = WARM
) -> Tally:
    """Through Tenure with these guarantees, or through Varnish if they are None."""
    sizes: dict[object, int] = {}  # A URL has one body, so a key keeps its first size.
    requests = [
        (time, name, f"/{sizes.setdefault(key, size)}/{key}")
        for time, key, size, name, _ in heapq.merge(*traffic)
    ]
    with sized_origin(set(sizes.values())) as origin:
        if guarantees is None:
            # By default it cuts a body short rather than evict over 50 objects for it.
            cache = servers.varnish(origin, size=str(capacity), parameters=["nuke_limit=100000"])
        else:
            publishers = {
                name: {"hosts": [name], "origins": [origin.url], **guarantees.get(name, {})}
                for name in {name for _, name, _ in requests}
            }
            limits = {"capacity": capacity, "max_object_size": CAPACITY // 8, "hot_tier": 0}
            cache = servers.tenure(config=json.dumps({"cache": limits, "publishers": publishers}))
        with cache as started:
            return uvloop.run(send(started, requests, warm))


def floor(publishers: dict[str, Traffic], name: str) -> None:
    own, guarded = publishers[name], {name: {"min_share": 0.5}}
    print_row(name, "Alone in half", "Flooded", "Share once the flood stops")
    for cache, alone, beside in (("Varnish", None, None), ("Tenure, min_share: 50%", {}, guarded)):
        tallies = (
            run(own, guarantees=alone, capacity=CAPACITY // 2),
            run(own, flood(own), guarantees=beside),
        )
        share = "not reported"
        if beside:
            quiet = run(own, flood(own, DAY / 2), guarantees=beside, warm=0.8 * DAY)
            share = f"{quiet.occupancy(name) / CAPACITY:.0%}"
        print_row(cache, *(f"{each.hit_ratio(name):.3f}" for each in tallies), share)


def target(publishers: dict[str, Traffic], name: str) -> None:
    mix = _mix_of(publishers, name, 2)
    usual = run(*mix.values(), guarantees={}).hit_ratio(name)
    print_row(" beside ".join(mix), "Target", "Hit ratio", "Share")
    print_row("No target", "", f"{usual:.3f}", "")
    for wanted in (round(usual - 0.1, 2), round(usual + 0.02, 2)):
        tally = run(*mix.values(), guarantees={name: {"target_hit_ratio": wanted}})
        share = f"{tally.occupancy(name) / CAPACITY:.0%}"
        print_row("With a target", wanted, f"{tally.hit_ratio(name):.3f}", share)


def budget(publishers: dict[str, Traffic], name: str) -> None:
    mix = _mix_of(publishers, name, 3)
    budgets = {each: {"budget": paid} for each, paid in zip(mix, (1, 2, 5), strict=True)}
    spaces = [*map(run(*mix.values(), guarantees=budgets).occupancy, mix)]
    print_row("Publishers", "Shares in eighths, for budgets of 1:2:5")
    print_row(", ".join(mix), " : ".join(f"{8 * space / sum(spaces):.2f}" for space in spaces))


def _mix_of(publishers: dict[str, Traffic], first: str, count: int) -> dict[str, Traffic]:
    if len(publishers) < count:
        raise SystemExit(f"This part needs {count} traces.")
    return {name: publishers[name] for name in [*dict.fromkeys([first, *publishers])][:count]}


def main() -> None:
    parts = {part.__name__: part for part in (floor, target, budget)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("part", nargs="?", choices=parts)
    parser.add_argument("--publisher", help="the trace with the guarantee; by default the shortest")
    arguments = parser.parse_args()
    traces = sorted(read_traces(arguments.folder).items(), key=lambda item: len(item[1]))
    publishers = {name: as_publisher(name, trace) for name, trace in traces}
    chosen = arguments.publisher or next(iter(publishers))
    if chosen not in publishers:
        parser.error(f"--publisher must be one of {', '.join(publishers)}")
    for part in [arguments.part] if arguments.part else parts:
        parts[part](publishers, chosen)


if __name__ == "__main__":
    main()
