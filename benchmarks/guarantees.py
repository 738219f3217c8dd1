"""Publishers' guarantees in the simulator, with real traces as the publishers.

python -m benchmarks.guarantees FOLDER [floor|target|budget|utility]

Every trace is stretched over one day. A trace with no sizes gets 8 KiB objects.
"""

import argparse
import heapq
import random
from pathlib import Path

from benchmarks.simulated import print_row, read_traces, settings
from tenure.config.units import Capacity
from tenure.simulation.baselines import QueueCache
from tenure.simulation.replay import ReplayResult, TraceRequest, replay

CAPACITY = 16 * 2**20
DAY = 86_400.0
WARM = DAY / 5
PLAIN_SIZE = 8192
Traffic = list[TraceRequest]


def as_publisher(name: str, trace: Traffic) -> Traffic:
    start, span = trace[0][0], trace[-1][0] - trace[0][0]
    sized = any(size > 1 for _, _, size, *_ in trace)
    return [
        ((time - start) / span * DAY, f"{name}/{key}", size if sized else PLAIN_SIZE, name, 0.0)
        for time, key, size, *_ in trace
    ]


def flood(victim: Traffic, until: float = DAY) -> Traffic:
    """Three times the victim's requests, over a moving set of URLs, each asked for 8 times."""
    draw = random.Random(0)
    times = [time for time, *_ in victim for _ in range(3) if time < until]
    return [
        (time, f"flood/{index // 8 + draw.randrange(2000)}", PLAIN_SIZE, "flood", 0.0)
        for index, time in enumerate(times)
    ]


def share_cache(*traffic: Traffic, capacity=CAPACITY, warm=WARM, **sections) -> ReplayResult:
    requests = list(heapq.merge(*traffic))
    warmup = sum(time < warm for time, *_ in requests)
    # The same limit at every capacity, so that a half-size cache may store the same objects.
    config = settings(capacity, cache={"max_object_size": CAPACITY // 8}, **sections)
    return replay(requests, config, warmup=warmup)


def lru_hits(capacity: float, *traffic: Traffic) -> dict[str, int]:
    cache = QueueCache(Capacity(max(1, int(capacity))), move_on_hit=True)
    hits = {each[0][3]: 0 for each in traffic}
    for request in heapq.merge(*traffic):
        if not cache.serve([request]).miss_ratio and request[0] >= WARM:
            hits[request[3]] += 1
    return hits


def floor(publishers: dict[str, Traffic]) -> None:
    print_row("Publisher", "Alone in half", "Flooded", "With min_share", "Share once it stops")
    for name, own in publishers.items():
        guarded = {name: {"min_share": 0.5}}
        results = (
            share_cache(own, capacity=CAPACITY // 2),
            share_cache(own, flood(own)),
            share_cache(own, flood(own), publishers=guarded),
        )
        quiet = share_cache(own, flood(own, DAY / 2), publishers=guarded, warm=0.8 * DAY)
        print_row(
            name,
            *(f"{result.publishers[name].hit_ratio:.3f}" for result in results),
            f"{quiet.publishers[name].occupancy_mean / CAPACITY:.0%}",
        )


def target(publishers: dict[str, Traffic]) -> None:
    print_row("Publisher", "With no target", "Target", "Hit ratio", "Share", "Status at the end")
    usual = share_cache(*publishers.values()).publishers
    for name in publishers:
        for change in (-0.1, 0.04, None):
            wanted = round(usual[name].hit_ratio + change, 2) if change else 0.99
            config = {name: {"target_hit_ratio": wanted}}
            result = share_cache(*publishers.values(), publishers=config)
            own = result.publishers[name]
            print_row(
                *(name, f"{usual[name].hit_ratio:.3f}", wanted, f"{own.hit_ratio:.3f}"),
                f"{own.occupancy_mean / CAPACITY:.0%}",
                result.publisher_states[name].target_status,
            )


def budget(publishers: dict[str, Traffic]) -> None:
    print_row("Publishers", "Shares in eighths, for budgets of 1:2:5")
    names = list(publishers)
    for start in range(len(names)):
        chosen = (names[start:] + names[:start])[:3]
        config = {name: {"budget": paid} for name, paid in zip(chosen, (1, 2, 5), strict=True)}
        # A trace that starts at night has not asked for its whole share until the day is half over.
        traffic = (publishers[name] for name in chosen)
        result = share_cache(*traffic, publishers=config, warm=DAY / 2)
        total = result.total.occupancy_mean
        shares = (f"{8 * result.publishers[name].occupancy_mean / total:.2f}" for name in chosen)
        print_row(", ".join(chosen), " : ".join(shares))


def utility(publishers: dict[str, Traffic]) -> None:
    """Frecency's utility is hits, so total utility is the weighted sum of hits."""
    weights = {name: 2**index for index, name in enumerate(publishers)}
    shared = share_cache(
        *publishers.values(),
        classes={name: {"weight": weight} for name, weight in weights.items()},
        publishers={name: {"class": name} for name in weights},
    )
    slices = 16
    print_row("Cache", f"Weighted hits, for {weights}")
    print_row("Tenure", sum(weights[name] * shared.publishers[name].hits for name in weights))
    hits = lru_hits(CAPACITY, *publishers.values())
    print_row("Shared LRU", sum(weights[name] * hits[name] for name in weights))
    curves = [
        [weights[name] * lru_hits(CAPACITY * n / slices, own)[name] for n in range(slices + 1)]
        for name, own in publishers.items()
    ]
    print_row("Even LRU partition", sum(curve[slices // len(curves)] for curve in curves))
    best = [0] * (slices + 1)
    for curve in curves:
        best = [max(best[n - own] + curve[own] for own in range(n + 1)) for n in range(slices + 1)]
    print_row("Best LRU partition, in sixteenths", best[-1])


def main() -> None:
    parts = {part.__name__: part for part in (floor, target, budget, utility)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("part", nargs="?", choices=parts)
    arguments = parser.parse_args()
    traces = read_traces(arguments.folder)
    publishers = {name: as_publisher(name, trace) for name, trace in traces.items()}
    for name in [arguments.part] if arguments.part else parts:
        parts[name](publishers)


if __name__ == "__main__":
    main()
