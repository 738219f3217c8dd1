"""The paper's experiment in the simulator, with estimated rates, against theory.

python -m benchmarks.paper [dual|algorithms|workloads] [--requests N] [--plots FOLDER]
"""

import argparse
from dataclasses import dataclass, replace
from itertools import islice, pairwise
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.simulated import print_row, settings
from tenure.config.control import build_plan
from tenure.control.cohorts import Demand
from tenure.control.optimum import Optimum, find_optimum
from tenure.simulation.replay import Replay, ReplayResult
from tenure.simulation.workloads import Workload

POLICIES = ("lru", "fifo", "proportional", "max-min")
BANDS = (0, 10, 30, 100, 300, 1000, 3000, None)
HEADROOM = 0.5
HIT_MISS = {"algorithm": "primal-dual", "timer_update": "hit-miss"}


@dataclass
class Run:
    workload: Workload
    theory: Optimum
    result: ReplayResult
    ticks: np.ndarray
    """Rows of (seconds since the tick before, occupancy)."""

    def bands(self, edges=BANDS) -> tuple[np.ndarray, np.ndarray]:
        """The measured and the theoretical hit ratio in each band of ranks."""
        rates, hits = self.workload.rates(), self.theory.publishers["default"].hit_probabilities
        keys = map(str, range(1, len(rates) + 1))
        counts = np.array([self.result.per_object.get(key, (0, 0)) for key in keys])
        bands = [slice(*pair) for pair in pairwise(edges) if pair[0] < len(rates)]
        measured = [counts[band, 1].sum() / counts[band, 0].sum() for band in bands]
        expected = [np.average(hits[band], weights=rates[band]) for band in bands]
        return np.array(measured), np.array(expected)

    def time_above(self, occupancy: float) -> float:
        return float(np.average(self.ticks[:, 1] > occupancy, weights=self.ticks[:, 0]))


def run(name: str, utility: str, workload: Workload, target: int = 1000, **control) -> Run:
    capacity = f"{round(target * (1 + HEADROOM))}objects"
    config = settings(capacity, headroom=HEADROOM, utility=utility, control=control)
    plan = build_plan(config.cache, config.control, {}, {})
    ones = np.ones(workload.objects)
    demand = Demand(plan.classes["default"], workload.rates(), ones, ones)
    engine, requests, ticks = Replay(plan, {}, 1), iter(workload), []
    engine.feed(islice(requests, len(workload) // 5))
    engine.start_counting(per_object=True)
    engine.on_tick = lambda now: ticks.append((now, engine.store.space))
    engine.feed(requests)
    times, spaces = np.array(ticks).T
    table = np.column_stack([np.diff(times), spaces[1:]])
    done = Run(workload, find_optimum(plan, {"default": demand}), engine.result(), table)
    report(name, utility, done)
    return done


def report(name: str, utility: str, done: Run) -> None:
    measured, expected = done.bands()
    theory, result = done.theory, done.result
    print_row(
        name,
        utility,
        f"{result.total.hit_ratio:.4f}",
        f"{np.abs(measured - expected).max():.4f}",
        f"{result.alpha_mean / theory.alpha - 1:+.1%}",
        f"{result.total.occupancy_mean:.0f} of {theory.occupancy:.0f}",
        f"{done.time_above(1.1 * theory.occupancy):.1e}",
    )


def dual(workload: Workload, plots: Path | None) -> None:
    runs = {utility: run("dual", utility, workload) for utility in POLICIES}
    if plots:
        plot_hit_probabilities(runs, plots / "paper-dual.png")
        plot_convergence(runs["lru"], plots / "paper-convergence.png")


def algorithms(workload: Workload, plots: Path | None) -> None:
    for shape, price in (("linear", 0.0005), ("quadratic", 0.002), ("exponential", 0.005)):
        cost = {"shape": shape, "price": price}
        run(f"primal, {shape}", "proportional", workload, algorithm="primal", storage_cost=cost)
    for utility in POLICIES:
        run("primal-dual", utility, workload, algorithm="primal-dual")
    runs = {each: run("primal-dual, hit-miss", each, workload, **HIT_MISS) for each in POLICIES}
    one_sample = run("dual, one-sample", "proportional", workload, estimator="one-sample")
    run("dual, additive step", "lru", workload, additive_step=1e-10)
    if plots:
        panels = {
            "proportional: dual, one sample": one_sample,
            "proportional: primal-dual, hit-miss": runs["proportional"],
            "max-min: primal-dual, hit-miss": runs["max-min"],
        }
        plot_hit_probabilities(panels, plots / "paper-primal-dual.png")


def workloads(workload: Workload, _plots: Path | None) -> None:
    variants = {
        "Zipf 0.6": (replace(workload, exponent=0.6, seed=1), 1000),
        "Zipf 1.1": (replace(workload, exponent=1.1, seed=2), 1000),
        "20,000 objects, B = 3,000": (replace(workload, objects=20_000, seed=3), 3000),
        "clock × 1e-3": (replace(workload, rate=1e3, seed=4), 1000),
        "clock × 1e4": (replace(workload, rate=1e-4, seed=5), 1000),
    }
    for name, (variant, target) in variants.items():
        for utility in POLICIES:
            run(name, utility, variant, target)


def plot_hit_probabilities(runs: dict[str, Run], path: Path) -> None:
    figure = Figure(figsize=(10, 2.8), layout="constrained")
    for axes, (title, done) in zip(
        figure.subplots(1, len(runs), sharey=True), runs.items(), strict=True
    ):
        edges = np.unique(np.geomspace(1, done.workload.objects, 30).astype(int))
        measured, _ = done.bands((0, *edges))
        theory = done.theory.publishers["default"].hit_probabilities
        axes.semilogx(np.arange(1, len(theory) + 1), theory, color="black", label="theory")
        middles = np.sqrt(edges * np.append(1, edges[:-1] + 1))
        axes.semilogx(middles, measured, "o", markersize=4, label="simulated")
        axes.set(title=title, xlabel="rank", ylim=(0, 1.05))
    figure.axes[0].set_ylabel("hit probability")
    figure.axes[-1].legend()
    figure.savefig(path, dpi=90)


def plot_convergence(done: Run, path: Path) -> None:
    figure = Figure(figsize=(10, 5), layout="constrained")
    (price, size), (density, tail) = figure.subplots(2, 2)
    times = [sample.time for sample in done.result.series]
    price.plot(times, [sample.alpha for sample in done.result.series], linewidth=0.7)
    price.axhline(done.theory.alpha, color="red")
    price.set(xlabel="seconds", ylabel="α")
    size.plot(times, [sample.occupancy for sample in done.result.series], linewidth=0.7)
    size.axhline(done.theory.occupancy, color="red")
    size.set(xlabel="seconds", ylabel="occupancy")
    seconds, spaces = done.ticks.T
    levels = np.arange(spaces.min(), spaces.max() + 1, 4)
    density.hist(spaces, levels, weights=seconds, density=True)
    density.set(xlabel="occupancy", ylabel="density")
    tail.semilogy(levels[:-1], [done.time_above(level) for level in levels[:-1]])
    tail.set(xlabel="occupancy", ylabel="share of time above")
    figure.savefig(path, dpi=90)


def main() -> None:
    parts = {part.__name__: part for part in (dual, algorithms, workloads)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts, default="dual")
    parser.add_argument("--requests", type=int, default=1_000_000)
    parser.add_argument("--plots", type=Path)
    arguments = parser.parse_args()
    print_row(
        "Run", "Utility", "Hit ratio", "Worst band", "α against α*", "Occupancy", "Above 1.1 B"
    )
    parts[arguments.part](Workload(requests=arguments.requests), arguments.plots)


if __name__ == "__main__":
    main()
