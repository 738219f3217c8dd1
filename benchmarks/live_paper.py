"""The paper's experiment through the running proxy and a real Redis.

python -m benchmarks.live_paper
"""

import argparse
import asyncio
import statistics

import uvloop

from benchmarks import live, servers
from tenure.simulation.workloads import Workload

_RATE = 800
_SETTLING_SECONDS = 25
_FLAGS = ("--capacity", "1500objects", "--headroom", "0.5")


async def _sample(proxy: servers.Server, seconds: float) -> list[dict[str, float]]:
    await asyncio.sleep(_SETTLING_SECONDS)
    samples = []
    for _ in range(int(seconds / 0.2)):
        samples.append(await live.read_metrics(proxy))
        await asyncio.sleep(0.18)
    return samples


async def _run(utility: str, seconds: float, workers: str, seed: int) -> None:
    workload = Workload(requests=int(_RATE * (_SETTLING_SECONDS + seconds)), rate=_RATE, seed=seed)
    async with live.sized_origin() as origin:
        flags = ("--origin", origin, "--utility", utility, "--workers", workers, *_FLAGS)
        with live.redis_server() as redis, servers.tenure(*flags, "--redis", redis) as proxy:
            requests = [(due, f"{proxy.url}/100/{key}") for due, key, *_ in workload]
            answers, samples = await asyncio.gather(
                live.send_on_time(requests), _sample(proxy, seconds)
            )
    settled = [answer for answer in answers if answer.due >= _SETTLING_SECONDS]
    occupancy = [sample["tenure_occupancy_objects"] for sample in samples]
    alpha = statistics.fmean(sample["tenure_alpha"] for sample in samples)
    print(f"{len(settled)} requests after the first {_SETTLING_SECONDS} s")
    print(f"hit ratio       {statistics.fmean(answer.hit for answer in settled):.4f}")
    print(f"mean occupancy  {statistics.fmean(occupancy):.1f}")
    print(f"its range       {min(occupancy):.0f} to {max(occupancy):.0f}")
    print(f"mean α          {alpha:.4g}")
    print(f"median latency  {1000 * statistics.median(answer.late for answer in settled):.1f} ms")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--utility", default="lru")
    parser.add_argument("--seconds", type=float, default=15, help="how long to measure")
    parser.add_argument("--workers", default="1")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    uvloop.run(_run(arguments.utility, arguments.seconds, arguments.workers, arguments.seed))


if __name__ == "__main__":
    main()
