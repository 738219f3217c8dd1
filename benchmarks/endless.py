"""Memory while no URL is ever requested twice.

python -m benchmarks.endless [--minutes 10] [--rate 1000]

Exits with status 1 if the worker grew by over 5% in the second half. Needs Linux and nginx.
"""

import argparse
import itertools
import random
import sys

import uvloop

from benchmarks import servers, speed
from benchmarks.memory import resident_mib
from benchmarks.paced import PacedClient
from benchmarks.wrk import browser_request, memory

_READINGS = 10
_MOST_GROWTH = 1.05


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--rate", type=int, default=1000, help="requests a second")
    arguments = parser.parse_args()
    workload, chance, readings = speed.WORKLOADS["1k"], random.Random(0), []
    requests = ((browser_request(f"/public/{n}", chance), workload.size) for n in itertools.count())
    step = int(60 * arguments.minutes * arguments.rate / _READINGS)
    with (
        speed.origin_for(workload) as origin,
        servers.tenure("--origin", origin.url, "--capacity", "32MiB") as proxy,
    ):
        print("    requests  worker MiB  with Redis")
        for reading in range(1, _READINGS + 1):
            uvloop.run(PacedClient(proxy).send(itertools.islice(requests, step), arguments.rate))
            readings.append(resident_mib(proxy))
            whole = memory(proxy) / 2**20
            print(f"{reading * step:>12,}{readings[-1]:>12.1f}{whole:>12.1f}", flush=True)
    sys.exit(readings[-1] > _MOST_GROWTH * readings[_READINGS // 2 - 1])


if __name__ == "__main__":
    main()
