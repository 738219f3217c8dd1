"""The last workload of `benchmarks.speed`: a cache that is too small, before a distant origin.

Every proxy gets the same requests at the same times. The first half of them warm it up.
"""

import argparse
import contextlib
import itertools
import random
import statistics
import urllib.request
from collections.abc import Sequence

import uvloop

from benchmarks import servers
from benchmarks.paced import LARGEST_BODY, PacedClient, distant_origin
from benchmarks.servers import Server
from benchmarks.table import print_table
from benchmarks.wrk import SERVER_CORE, browser_request, cpu_seconds, memory

OBJECTS = 100_000
EXPONENT = 0.8
CACHED_SHARE = 0.1
ORIGIN_SECONDS = 0.02
MEDIAN_SIZE, SIZE_SIGMA = 8192, 1.3
"""Sizes are log-normal, and have nothing to do with popularity."""

NGINX_TUNING = "open_file_cache max=1000; keepalive_requests 1000000000; tcp_nopush on;"

Requests = Sequence[tuple[bytes, int]]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--zipf-rate", type=int, default=1000, help="requests a second")
    parser.add_argument("--zipf-requests", type=int, default=100_000)


def make_requests(count: int) -> tuple[Requests, int]:
    """The requests, and the capacity."""
    chance = random.Random(0)
    spread = (chance.lognormvariate(0, SIZE_SIGMA) for _ in range(OBJECTS))
    sizes = [min(int(MEDIAN_SIZE * each) + 1, LARGEST_BODY) for each in spread]
    weights = list(itertools.accumulate(rank**-EXPONENT for rank in range(1, OBJECTS + 1)))
    keys = chance.choices(range(OBJECTS), cum_weights=weights, k=count)
    requests = [(browser_request(f"/{sizes[key]}/{key}", chance), sizes[key]) for key in keys]
    return requests, int(CACHED_SHARE * sum(sizes))


def start(name: str, origin: Server, capacity: int) -> contextlib.AbstractContextManager[Server]:
    if name == "nginx":
        # By default its manager removes too few files a second to hold the cache to its size.
        size = f"{capacity} manager_files=100000 manager_sleep=10ms"
        directives = f"{NGINX_TUNING} proxy_cache_lock on;"
        return servers.nginx_cache(origin, size=size, directives=directives, core=SERVER_CORE)
    if name == "varnish":
        # By default it breaks off a response that needs more than 50 evictions.
        parameters = ["nuke_limit=100000", "timeout_idle=60"]
        return servers.varnish(origin, size=str(capacity), parameters=parameters, core=SERVER_CORE)
    return servers.tenure("--origin", origin.url, "--capacity", str(capacity), core=SERVER_CORE)


def origin_requests(origin: Server) -> int:
    with urllib.request.urlopen(f"{origin.url}/count") as response:
        return int(response.read())


def measure(proxy: Server, origin: Server, requests: Requests, rate: int) -> list[float]:
    client, half = PacedClient(proxy), len(requests) // 2
    uvloop.run(client.send(requests[:half], rate))
    asked, spent = origin_requests(origin), cpu_seconds(proxy)
    uvloop.run(client.send(requests[half:], rate))
    asked, spent = origin_requests(origin) - asked, cpu_seconds(proxy) - spent
    latencies = client.latencies
    return [
        asked,
        1e3 * statistics.fmean(latencies),
        1e3 * statistics.median(latencies),
        1e3 * statistics.quantiles(latencies, n=100)[-1],
        1e6 * spent / len(latencies),
        memory(proxy) / 2**20,
    ]


def compare(arguments: argparse.Namespace) -> None:
    requests, capacity = make_requests(arguments.zipf_requests)
    rows = {}
    with distant_origin(ORIGIN_SECONDS) as origin:
        for name in arguments.proxies:
            with start(name, origin, capacity) as proxy:
                rows[name] = [measure(proxy, origin, requests, arguments.zipf_rate)]
    title = f"Zipf, {capacity / 2**20:.0f} MiB of cache, {arguments.zipf_rate} requests/s"
    print_table(title, ("to origin", "mean ms", "p50 ms", "p99 ms", "CPU µs", "MiB"), rows)
