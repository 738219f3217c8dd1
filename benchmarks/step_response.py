"""How long occupancy takes to settle after the traffic changes, in the simulator.

python -m benchmarks.step_response [--plot FILE]
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.simulated import print_row, settings
from tenure.config.control import build_plan
from tenure.simulation.replay import Replay
from tenure.simulation.workloads import Workload

UTILITIES = ("frecency", "lru", "proportional", "max-min")
CHANGES = {
    "load × 10": {"rate": 10.0},
    "load ÷ 10": {"rate": 0.1},
    "new popular set": {"key_prefix": "new"},
}
TARGET = 1000
REQUESTS = 80_000
# Chance alone moves occupancy by 3%, so settling is judged on a running mean.
WINDOW = 5000
TOLERANCE = 0.05


def respond(utility: str, change: dict) -> np.ndarray:
    """Occupancy after each request that follows the change."""
    config = settings("1500objects", headroom=0.5, utility=utility)
    engine = Replay(build_plan(config.cache, config.control, {}, {}), {}, 1)
    before = list(Workload(requests=REQUESTS))
    engine.feed(before)
    occupancy = []
    for request in Workload(requests=REQUESTS, start=before[-1][0], seed=1, **change):
        engine.feed([request])
        occupancy.append(engine.store.space)
    return np.array(occupancy)


def describe(occupancy: np.ndarray) -> str:
    means = np.convolve(occupancy, np.full(WINDOW, 1 / WINDOW), "valid")
    outside = np.flatnonzero(np.abs(means / TARGET - 1) > TOLERANCE)
    settled = outside[-1] + WINDOW // 2 if len(outside) else 0
    return f"{round(settled, -2):,} (sd {occupancy[REQUESTS // 2 :].std():.0f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path)
    plot = parser.parse_args().plot
    figure = Figure(figsize=(10, 3), layout="constrained")
    panels = dict(zip(CHANGES, figure.subplots(1, len(CHANGES), sharey=True), strict=True))
    print_row("Requests until within 5% for good", *CHANGES)
    for utility in UTILITIES:
        responses = {name: respond(utility, change) for name, change in CHANGES.items()}
        print_row(utility, *map(describe, responses.values()))
        for name, occupancy in responses.items():
            panels[name].plot(range(0, REQUESTS, 100), occupancy[::100], lw=0.7, label=utility)
            panels[name].set(title=name, xlabel="requests since the change")
    if plot:
        figure.axes[0].set_ylabel("occupancy")
        figure.axes[0].legend()
        figure.savefig(plot, dpi=90)


if __name__ == "__main__":
    main()
