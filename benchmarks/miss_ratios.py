"""The default utility against ten other policies, at 2% and 10% of each trace's footprint.

pip install libcachesim==0.3.5
python -m benchmarks.miss_ratios FOLDER      # of CSV traces
python -m benchmarks.miss_ratios             # generated workloads
"""

import argparse
import random
from pathlib import Path
from statistics import geometric_mean

from benchmarks.simulated import footprint, print_row, read_traces, settings
from tenure.simulation.replay import TraceRequest, replay
from tenure.simulation.workloads import Pattern, Workload

try:
    import libcachesim
except ImportError:
    raise SystemExit("This needs libcachesim: pip install libcachesim==0.3.5") from None

PEERS = ("LRU", "FIFO", "S3FIFO", "Sieve", "ARC", "GDSF", "LHD", "WTinyLFU", "LIRS", "Hyperbolic")
SHARES = (0.02, 0.1)


def peer_misses(name: str, requests: list[TraceRequest], capacity: int) -> tuple[float, float]:
    """The miss ratio and the byte miss ratio."""
    cache = getattr(libcachesim, name)(cache_size=capacity, hashpower=16)
    request, numbers, missed = libcachesim.Request(), {}, []
    for time, key, size, *_ in requests:
        request.obj_id = numbers.setdefault(key, len(numbers) + 1)
        request.obj_size, request.clock_time = size, int(time - requests[0][0])
        missed.append((not cache.get(request), size))
    counted = missed[len(missed) // 5 :]
    missed_bytes = sum(size for miss, size in counted if miss)
    total_bytes = sum(size for _, size in counted)
    return sum(miss for miss, _ in counted) / len(counted), missed_bytes / total_bytes


def compare(name: str, requests: list[TraceRequest], share: float) -> float:
    capacity = int(footprint(requests) * share)
    peers = {peer: peer_misses(peer, requests, capacity) for peer in PEERS}
    best = min(peers, key=lambda peer: peers[peer][0])
    ours = replay(requests, settings(capacity), warmup=len(requests) // 5)
    by_bytes = settings(capacity, classes={"default": {"hit_value": "bytes"}})
    for_bytes = replay(requests, by_bytes, warmup=len(requests) // 5)
    ratio = ours.total.miss_ratio / peers[best][0]
    print_row(
        f"{name}, {share:.0%}",
        f"{ours.total.miss_ratio:.4f}",
        f"{peers[best][0]:.4f} {best}",
        f"{ratio:.3f}",
        f"{peers['LRU'][0]:.4f}",
        f"{ours.total.byte_miss_ratio:.3f}",
        f"{for_bytes.total.byte_miss_ratio:.3f}",
        f"{min(misses[1] for misses in peers.values()):.3f}",
        f"{ours.history_records:,}",
    )
    return ratio


def generated() -> dict[str, list[TraceRequest]]:
    draw = random.Random(0)
    sizes = {str(rank): round(draw.lognormvariate(8.5, 1.2)) + 1 for rank in range(1, 20_000)}
    return {
        pattern.value: [
            (time, key, sizes[key], publisher, seconds)
            for time, key, _, publisher, seconds in Workload(pattern, requests=150_000)
        ]
        for pattern in Pattern
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    folder = parser.parse_args().folder
    traces = read_traces(folder) if folder else generated()
    print_row(
        *("Trace", "Miss ratio", "Best other", "Ratio", "LRU"),
        *("Byte miss ratio", "With hit_value: bytes", "Best other", "History records"),
    )
    ratios = [compare(name, trace, share) for name, trace in traces.items() for share in SHARES]
    print(f"Geometric mean {geometric_mean(ratios):.3f}, worst {max(ratios):.3f}")


if __name__ == "__main__":
    main()
