"""Publishers with private utilities trade with the cache, and end at the central optimum.

python -m benchmarks.decomposition [--plot FILE]
"""

import argparse
from itertools import islice
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from tenure.config.control import CacheSettings, ControlSettings, build_plan
from tenure.control.classes import ObjectClass
from tenure.control.cohorts import Demand, Floats
from tenure.control.decomposition import Bidder, TradingRound, best_response, trade
from tenure.control.optimum import Optimum, find_optimum
from tenure.control.timers import timer_for
from tenure.control.utilities import BetaFair, Lru, Weighting
from tenure.simulation.workloads import Workload

CAPACITY = 10_000_000
ROUNDS = 20
FIRST_PRICE = 1.0
PUBLISHERS = {
    "news": (BetaFair(1, Weighting.RATE), 2.0, Workload(objects=4000, rate=5)),
    "shop": (Lru(), 1.0, Workload(objects=3000, exponent=1.0, rate=3)),
    "video": (BetaFair(0.3, Weighting.RATE), 6.0, Workload(objects=1000, exponent=0.9, rate=2)),
    "archive": (BetaFair(2, Weighting.RATE), 0.5, Workload(objects=2000, exponent=0.5, rate=1)),
}


def private_demands() -> dict[str, Demand]:
    random = np.random.default_rng(0)
    return {
        # One name for every utility: payments are in one currency, so none is rescaled.
        name: Demand(
            ObjectClass("private", utility, weight=weight),
            workload.rates(),
            random.lognormal(8.5, 1, workload.objects).round() + 1,
            np.zeros(workload.objects),
        )
        for name, (utility, weight, workload) in PUBLISHERS.items()
    }


def bidder(demand: Demand) -> Bidder:
    own = demand.object_class
    worths = np.array([own.worth(size, 0.0) for size in demand.sizes])

    def hit_probabilities(price: float) -> Floats:
        return np.fromiter(map(own.utility.hit_probability, price / worths, demand.rates), float)

    return best_response(hit_probabilities, demand.sizes)


def replayed_hit_ratio(workload: Workload, hits: Floats) -> float:
    """Sends the publisher's requests through the reset timers that its payments bought."""
    timers = [timer_for(*each, True) for each in zip(hits, 1 / workload.rates(), strict=True)]
    deadlines = [0.0] * len(timers)
    outcomes = []
    for time, key, *_ in workload:
        index = int(key) - 1
        outcomes.append(time < deadlines[index])
        deadlines[index] = time + timers[index]
    return float(np.mean(outcomes[len(outcomes) // 5 :]))


def plot(rounds: list[TradingRound], central: Optimum, path: Path) -> None:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    prices, shares = figure.subplots(1, 2)
    prices.semilogy([each.price for each in rounds], marker=".")
    prices.axhline(central.alpha, color="black", linestyle=":", label="central optimum")
    prices.set(xlabel="round", title="Posted price")
    prices.legend(frameon=False)
    for name, allocation in central.publishers.items():
        (line,) = shares.plot([each.space[name].sum() / CAPACITY for each in rounds], label=name)
        shares.axhline(allocation.occupancy / CAPACITY, color=line.get_color(), linestyle=":")
    shares.set(xlabel="round", title="Share of the cache")
    shares.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, help="draw the rounds into this file")
    arguments = parser.parse_args()
    demands = private_demands()
    cache = CacheSettings.model_validate({"capacity": CAPACITY, "headroom": 0})
    central = find_optimum(build_plan(cache, ControlSettings(), {}, {}), demands)
    bidders = {name: bidder(demand) for name, demand in demands.items()}
    rounds = list(islice(trade(bidders, CAPACITY, FIRST_PRICE), ROUNDS))

    last = rounds[-1]
    unsettled = [n for n, each in enumerate(rounds) if abs(each.price / central.alpha - 1) > 1e-3]
    print(f"price: central {central.alpha:.5g}, traded {last.price:.5g}")
    print(f"within 0.1% from round {unsettled[-1] + 1}, starting at {FIRST_PRICE:g}\n")
    print("| Publisher | Share: central | traded | Hit ratio: central | traded and replayed |")
    print("|---|--:|--:|--:|--:|")
    for name, demand in demands.items():
        planned, space = central.publishers[name], last.space[name]
        print(
            f"| {name} | {planned.occupancy / CAPACITY:.4f} | {space.sum() / CAPACITY:.4f} "
            f"| {np.average(planned.hit_probabilities, weights=demand.rates):.4f} "
            f"| {replayed_hit_ratio(PUBLISHERS[name][2], space / demand.sizes):.4f} |"
        )
    if arguments.plot:
        plot(rounds, central, arguments.plot)


if __name__ == "__main__":
    main()
