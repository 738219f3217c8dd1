"""New TLS connections a second, beside nginx: a handshake, one hit of 1 KiB, and a close.

python -m benchmarks.handshakes [resumed] [full] [--rounds 15] [--seconds 1] [--workers 1]

The proxies are set up as the public site of `benchmarks.speed`. A handshake costs a client about as
much as a server, so one core of load may not saturate one. The first column is therefore the
connections that the server completes in a second of its own CPU time. The second is what the load
reached. The run fails if any connection of `resumed` had a full handshake. Needs Linux and nginx.
"""

import argparse
import contextlib
import os
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.proxies import Workload, start
from benchmarks.servers import Server, ServerError
from benchmarks.speed import origin_for, requests_of
from benchmarks.steal import noting_steal
from benchmarks.table import print_table
from benchmarks.tls_client import TlsClient
from benchmarks.wrk import CLIENT_CORE, SERVER_CORE, family

_CLIENTS = 32
_SIZE = 2**10
_KINDS = {"resumed": "New TLS connections, resumed", "full": "New TLS connections, full handshakes"}


def drive(
    proxy: Server, port: int, heads: list[bytes], seconds: float, resume: bool
) -> list[float]:
    def visit(number: int) -> int:
        count = 0
        while time.monotonic() < began + seconds:
            response = clients[number].visit(heads[(count * _CLIENTS + number) % len(heads)])
            if not response.startswith(b"HTTP/1.1 200") or len(response) < _SIZE:
                raise ServerError(f"port {port} answered {response[:200]!r}")
            count += 1
        return count

    clients = [TlsClient(port, resume) for _ in range(_CLIENTS)]
    for client in clients:
        client.visit(heads[0])
    before, began = _cpu_seconds(proxy), time.monotonic()
    with ThreadPoolExecutor(_CLIENTS) as pool:
        total = sum(pool.map(visit, range(_CLIENTS)))
    spent, elapsed = _cpu_seconds(proxy) - before, time.monotonic() - began
    return [total / spent, total / elapsed, 1e6 * spent / total]


def _cpu_seconds(proxy: Server) -> float:
    """Clock ticks would be too coarse for a short round."""
    threads = (Path(f"/proc/{pid}/task").glob("*/schedstat") for pid in family(proxy.process.pid))
    return sum(int(each.read_text().split()[0]) for paths in threads for each in paths) / 1e9


def measure(
    workload: Workload, resume: bool, rounds: int, seconds: float
) -> dict[str, list[list[float]]]:
    heads = requests_of(workload)
    results: dict[str, list[list[float]]] = {"tenure": [], "nginx": []}
    with origin_for(workload) as origin, contextlib.ExitStack() as stack:
        proxies = {name: stack.enter_context(start(name, origin, workload)) for name in results}
        for _ in range(rounds + 1):
            for name, (proxy, url) in proxies.items():
                port = int(url.rpartition(":")[2])
                results[name].append(drive(proxy, port, heads, seconds, resume))
    return {name: found[1:] for name, found in results.items()}  # The first round warms the cache.


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", metavar="KIND", help=", ".join(_KINDS))
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--seconds", type=float, default=1, help="of each round")
    parser.add_argument("--workers", type=int, help="so many, on every core beside the load")
    arguments = parser.parse_args()
    if unknown := set(arguments.kinds) - set(_KINDS):
        parser.error(f"no kind is called {unknown.pop()}; choose from {', '.join(_KINDS)}")
    if SERVER_CORE == CLIENT_CORE:
        parser.error("this needs two cores")
    if arguments.workers is None:
        os.sched_setaffinity(0, {CLIENT_CORE})
    for kind in arguments.kinds or _KINDS:
        workload = Workload(_KINDS[kind], _SIZE, "https", urls=20, workers=arguments.workers)
        with noting_steal():
            results = measure(workload, kind == "resumed", arguments.rounds, arguments.seconds)
            print_table(workload.title, ("a CPU second", "a second", "CPU µs"), results)


if __name__ == "__main__":
    main()
