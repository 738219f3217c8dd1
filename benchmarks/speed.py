"""Tenure beside nginx and Varnish: hits, hits from Redis, passing through, and a Zipf load.

python -m benchmarks.speed [WORKLOAD ...] [--rounds 15] [--seconds 1]

Each server and its Redis run on one core; the load and the origin run on another. The servers take
turns, and each figure is the median of its rounds. So is each ratio, which is taken within a round,
because a shared machine's speed drifts. Needs Linux, nginx, varnish and wrk.
"""

import argparse
import contextlib
import os
import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from benchmarks import servers, zipf
from benchmarks.servers import Server
from benchmarks.steal import noting_steal
from benchmarks.table import print_table
from benchmarks.wrk import CLIENT_CORE, SERVER_CORE, Round, browser_request, drive

PROXIES = ("tenure", "nginx", "varnish")
_DISTINCT_REQUESTS = 20_000
_WARM_UP_SECONDS = 3

_ORIGIN = """
    root {folder};
    open_file_cache max=1000;
    keepalive_requests 1000000000;
    location /public/ {{ try_files /body =404; add_header Cache-Control max-age=3600; }}
    location /varied/ {{
        try_files /body =404;
        add_header Cache-Control max-age=3600;
        add_header Vary Accept-Encoding;
    }}
    location /spoken/ {{
        try_files /body =404;
        add_header Cache-Control max-age=3600;
        add_header Vary Accept-Language;
    }}
    location /private/ {{ try_files /body =404; add_header Cache-Control no-store; }}
"""


@dataclass(frozen=True, slots=True)
class Workload:
    title: str
    size: int
    folder: str = "public"
    urls: int = 200
    hot_tier: str = "64MiB"


WORKLOADS = {
    "1k": Workload("Hits, 1 KiB", 2**10),
    "16k": Workload("Hits, 16 KiB", 2**14),
    "vary": Workload("Hits, 1 KiB, Vary: Accept-Encoding", 2**10, "varied"),
    "language": Workload("Hits, 1 KiB, Vary: Accept-Language", 2**10, "spoken"),
    "1m": Workload("Hits, 1 MiB, 20 URLs", 2**20, urls=20),
    "redis": Workload("Hits from Redis (hot tier off), 1 KiB", 2**10, hot_tier="0"),
    "pass": Workload("Uncacheable, 1 KiB", 2**10, "private"),
}


@contextlib.contextmanager
def origin_for(workload: Workload) -> Iterator[Server]:
    with servers.scratch_folder() as folder:
        (folder / "body").write_bytes(random.Random(0).randbytes(workload.size))
        with servers.nginx(_ORIGIN.format(folder=folder), core=CLIENT_CORE) as origin:
            yield origin


def start(
    name: str, origin: Server, workload: Workload
) -> contextlib.AbstractContextManager[Server]:
    if name == "nginx":
        return servers.nginx_cache(origin, directives=zipf.NGINX_TUNING, core=SERVER_CORE)
    if name == "varnish":
        return servers.varnish(origin, core=SERVER_CORE)
    config = f"cache: {{hot_tier: {workload.hot_tier}}}"
    return servers.tenure("--origin", origin.url, config=config, core=SERVER_CORE)


def requests_of(workload: Workload) -> list[bytes]:
    chance = random.Random(0)
    targets = (f"/{workload.folder}/{index % workload.urls}" for index in range(_DISTINCT_REQUESTS))
    return [browser_request(target, chance) for target in targets]


def measure(
    workload: Workload, names: Sequence[str], rounds: int, seconds: int
) -> dict[str, list[Round]]:
    heads = requests_of(workload)
    results: dict[str, list[Round]] = {name: [] for name in names}
    with origin_for(workload) as origin, contextlib.ExitStack() as stack:
        proxies = {name: stack.enter_context(start(name, origin, workload)) for name in names}
        for proxy in proxies.values():
            drive(proxy, heads, _WARM_UP_SECONDS, workload.size)
        for _ in range(rounds):
            for name, proxy in proxies.items():
                results[name].append(drive(proxy, heads, seconds, workload.size))
    return results


def report(title: str, results: dict[str, list[Round]]) -> None:
    scales = {"rate": 1, "p50": 1e3, "p99": 1e3, "cpu": 1e6, "memory": 2**-20}
    rows = {
        name: [
            [scale * getattr(each, figure) for figure, scale in scales.items()] for each in rounds
        ]
        for name, rounds in results.items()
    }
    print_table(title, ("requests/s", "p50 ms", "p99 ms", "CPU µs", "MiB"), rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    everything = [*WORKLOADS, "zipf"]
    parser.add_argument("workloads", nargs="*", metavar="WORKLOAD", help=", ".join(everything))
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--seconds", type=int, default=1, help="of each round")
    parser.add_argument("--proxies", nargs="+", choices=PROXIES, default=PROXIES)
    zipf.add_arguments(parser)
    arguments = parser.parse_args()
    if unknown := set(arguments.workloads) - set(everything):
        parser.error(f"no workload is called {unknown.pop()}; choose from {', '.join(everything)}")
    if SERVER_CORE == CLIENT_CORE:
        parser.error("this needs two cores")
    os.sched_setaffinity(0, {CLIENT_CORE})
    for name in arguments.workloads or everything:
        with noting_steal():
            if name == "zipf":
                zipf.compare(arguments)
            else:
                workload = WORKLOADS[name]
                results = measure(workload, arguments.proxies, arguments.rounds, arguments.seconds)
                report(workload.title, results)


if __name__ == "__main__":
    main()
