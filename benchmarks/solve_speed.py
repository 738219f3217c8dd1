"""How long `tenure solve` takes for a million objects, start-up included.

python -m benchmarks.solve_speed
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from tenure.config.control import CacheSettings, ControlSettings, build_plan
from tenure.control.cohorts import Demand
from tenure.control.optimum import find_optimum
from tenure.simulation.workloads import Workload

OBJECTS = 1_000_000
TENURE = Path(sys.executable).with_name("tenure")
MIXED = """
classes: {fair: {utility: proportional, weight: 4}, even: {utility: max-min}}
publishers:
  news: {class: fair, max_share: 30%}
  blog: {class: even, min_share: 40%}
  shop: {target_hit_ratio: 0.4}
"""


def command_seconds(*flags: str) -> float:
    start = time.perf_counter()
    command = [TENURE, "solve", "--objects", str(OBJECTS), "--capacity", "10GB", *flags]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start


def distinct_sizes_seconds() -> float:
    """The solver alone, since only a trace can give the command a size for each object."""
    cache = CacheSettings.model_validate({"capacity": "2GB", "utility": "proportional"})
    plan = build_plan(cache, ControlSettings(), {}, {})
    sizes = np.random.default_rng(0).lognormal(9, 1.5, OBJECTS).round() + 1
    rates = Workload(objects=OBJECTS).rates()
    start = time.perf_counter()
    find_optimum(plan, {"all": Demand(plan.classes["default"], rates, sizes, np.zeros(OBJECTS))})
    return time.perf_counter() - start


def main() -> None:
    print("| A million objects | Seconds |\n|---|--:|")
    for utility in ("frecency", "lru", "proportional"):
        print(f"| `{utility}` | {command_seconds('--utility', utility):.1f} |")
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "mixed.yaml")
        config.write_text(MIXED)
        seconds = command_seconds("--config", str(config))
    print(f"| Three classes, with a floor, a cap and a hit-ratio target | {seconds:.1f} |")
    print(f"| `proportional`, log-normal sizes (solver only) | {distinct_sizes_seconds():.1f} |")


if __name__ == "__main__":
    main()
