"""Replays a trace, sped up, through the running proxy, and the same requests in the simulator.

python -m benchmarks.live_trace TRACE --capacity 2MB
"""

import argparse
import statistics
from pathlib import Path

import uvloop

from benchmarks import live, servers
from tenure.config.loading import load_settings
from tenure.simulation.replay import replay
from tenure.simulation.traces.trace import Trace

_WARMUP = 0.2


async def _live_hit_ratio(requests: list[tuple[float, str]], flags: list[str]) -> float:
    async with live.sized_origin() as origin:
        with (
            live.redis_server() as redis,
            servers.tenure("--origin", origin, "--redis", redis, *flags) as proxy,
        ):
            answers = await live.send_on_time((due, proxy.url + path) for due, path in requests)
    return statistics.fmean(answer.hit for answer in answers[int(_WARMUP * len(answers)) :])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trace", type=Path)
    parser.add_argument("--capacity", required=True)
    parser.add_argument("--utility", default="frecency")
    parser.add_argument("--seconds", type=float, default=80, help="how long the replay takes")
    arguments = parser.parse_args()
    flags = {"capacity": arguments.capacity, "utility": arguments.utility}

    # A URL has one body, so each key keeps the size that it had first.
    paths: dict[object, tuple[str, int]] = {}
    trace = []
    with arguments.trace.open("rb") as stream, Trace(stream) as recorded:
        for time, key, size, *_ in recorded:
            path, size = paths.setdefault(key, (f"/{size}/{len(paths)}", size))
            trace.append((time, path, size, "default", 0.0))
    start, speed = trace[0][0], (trace[-1][0] - trace[0][0]) / arguments.seconds

    settings = load_settings(None, flags, serving=False)
    simulated = replay(trace, settings, warmup=int(_WARMUP * len(trace))).total.hit_ratio
    requests = [((time - start) / speed, path) for time, path, *_ in trace]
    words = [f"--{name}={value}" for name, value in flags.items()]
    measured = uvloop.run(_live_hit_ratio(requests, words))
    print(f"{len(trace)} requests, {speed:.0f} times faster than recorded")
    print(f"hit ratio: live {measured:.4f}, simulated {simulated:.4f}, {measured - simulated:+.4f}")


if __name__ == "__main__":
    main()
