"""Tenure beside nginx and Varnish: a public site, plain hits, passing through, and a Zipf load.

python -m benchmarks.speed [WORKLOAD ...] [--rounds 7] [--seconds 2] [--workers N]

Each server and its Redis run on one core; the load and the origin run on another. The servers take
turns, and each figure is the median of its rounds. So is each ratio, which is taken within a round,
because a shared machine's speed drifts. Needs Linux, nginx, varnish, wrk, h2load and python3-doc.
"""

import argparse
import contextlib
import os
import random
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from benchmarks import h2load, servers, wrk, zipf
from benchmarks.proxies import Workload, start
from benchmarks.servers import Server
from benchmarks.steal import noting_steal
from benchmarks.table import print_table
from benchmarks.wrk import CLIENT_CORE, SERVER_CORE, Round, browser_request, drive

PROXIES = ("tenure", "nginx", "varnish")
_DISTINCT_REQUESTS = 20_000
_WARM_UP_SECONDS = 3
_BEST_COMPRESSION = 20
_PAGES = Path("/usr/share/doc/python3/html/library")

_ORIGIN = """
    root {folder};
    default_type {kind};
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


WORKLOADS = {
    "https-1k": Workload("Public site, HTTP/1.1, 1 KiB", 2**10, "https"),
    "https-16k": Workload("Public site, HTTP/1.1, 16 KiB", 2**14, "https"),
    "h2-1k": Workload("Public site, HTTP/2, 1 KiB", 2**10, "h2"),
    "h2-16k": Workload("Public site, HTTP/2, 16 KiB", 2**14, "h2"),
    "https-page": Workload("Public site, a compressed page", 60_000, "https", compressed=True),
    "page": Workload("Public site without TLS, a compressed page", 60_000, compressed=True),
    "1k": Workload("Hits, 1 KiB", 2**10),
    "16k": Workload("Hits, 16 KiB", 2**14),
    "vary": Workload("Hits, 1 KiB, Vary: Accept-Encoding", 2**10, folder="varied"),
    "language": Workload("Hits, 1 KiB, Vary: Accept-Language", 2**10, folder="spoken"),
    "1m": Workload("Hits, 1 MiB, 20 URLs", 2**20, urls=20),
    "redis": Workload("Hits from Redis (hot tier off), 1 KiB", 2**10, hot_tier="0"),
    "pass": Workload("Uncacheable, 1 KiB", 2**10, folder="private"),
}


@contextlib.contextmanager
def origin_for(workload: Workload) -> Iterator[Server]:
    with servers.scratch_folder() as folder:
        body, kind = random.Random(0).randbytes(workload.size), "application/octet-stream"
        if workload.compressed:
            body, kind = _real_page(workload.size), "text/html"
        (folder / "body").write_bytes(body)
        with servers.nginx(_ORIGIN.format(folder=folder, kind=kind), core=CLIENT_CORE) as origin:
            yield origin


def _real_page(size: int) -> bytes:
    if not (pages := sorted(_PAGES.glob("*.html"))):
        raise servers.ServerError("python3-doc is not installed")
    return min(pages, key=lambda page: abs(page.stat().st_size - size)).read_bytes()


def requests_of(workload: Workload) -> list[bytes]:
    chance = random.Random(0)
    targets = (f"/{workload.folder}/{index % workload.urls}" for index in range(_DISTINCT_REQUESTS))
    return [browser_request(target, chance, workload.public) for target in targets]


def measure(
    workload: Workload, names: Sequence[str], rounds: int, seconds: int
) -> dict[str, list[Round]]:
    heads = requests_of(workload)
    load = h2load.load if workload.protocol == "h2" else wrk.load
    size = workload.size // _BEST_COMPRESSION if workload.compressed else workload.size
    # Varnish has no TLS for clients.
    names = [name for name in names if name != "varnish" or workload.protocol == "http"]
    results: dict[str, list[Round]] = {name: [] for name in names}
    with origin_for(workload) as origin, contextlib.ExitStack() as stack:
        proxies = {name: stack.enter_context(start(name, origin, workload)) for name in names}
        for proxy, url in proxies.values():
            drive(proxy, heads, _WARM_UP_SECONDS, size, url=url, load=load)
        for _ in range(rounds):
            for name, (proxy, url) in proxies.items():
                if workload.protocol == "h2":
                    # h2load's connections ask for each URL at the same moment. After a pause they
                    # would all go to Redis, and not only the first of them.
                    drive(proxy, heads, 1, size, url=url, load=load)
                results[name].append(drive(proxy, heads, seconds, size, url=url, load=load))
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
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--seconds", type=int, default=2, help="of each round")
    parser.add_argument("--workers", type=int, help="so many, on every core beside the load")
    parser.add_argument("--proxies", nargs="+", choices=PROXIES, default=PROXIES)
    zipf.add_arguments(parser)
    arguments = parser.parse_args()
    if unknown := set(arguments.workloads) - set(everything):
        parser.error(f"no workload is called {unknown.pop()}; choose from {', '.join(everything)}")
    if SERVER_CORE == CLIENT_CORE:
        parser.error("this needs two cores")
    if arguments.workers is None:
        os.sched_setaffinity(0, {CLIENT_CORE})
    for name in arguments.workloads or everything:
        with noting_steal():
            if name == "zipf":
                zipf.compare(arguments)
            else:
                workload = replace(WORKLOADS[name], workers=arguments.workers)
                results = measure(workload, arguments.proxies, arguments.rounds, arguments.seconds)
                report(workload.title, results)


if __name__ == "__main__":
    main()
