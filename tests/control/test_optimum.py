import math

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expi

from tenure.config.control import (
    CacheSettings,
    ClassSettings,
    ControlSettings,
    Guarantees,
    build_plan,
)
from tenure.control import optimum as optimum_module
from tenure.control.cohorts import Demand
from tenure.control.optimum import find_optimum
from tenure.control.utilities import Utility
from tenure.simulation.workloads import Workload


class Saturating(Utility):
    def value(self, hit, rate):
        return -rate * math.exp(-3 * hit)

    def marginal(self, hit, rate):
        return 3 * rate * math.exp(-3 * hit)


def solve(config, traffic, size_limit=math.inf):
    """`traffic` has each publisher's rates and sizes."""
    publishers = {name: dict(config.get("publishers", {}).get(name, {})) for name in traffic}
    class_names = {name: keys.pop("class", "default") for name, keys in publishers.items()}
    plan = build_plan(
        CacheSettings(**config["cache"]),
        ControlSettings(**config.get("control", {})),
        {name: ClassSettings(**keys) for name, keys in config.get("classes", {}).items()},
        {name: Guarantees(**keys) for name, keys in publishers.items()},
    )
    demands = {
        name: Demand(
            plan.classes[class_names[name]],
            rates,
            np.broadcast_to(np.asarray(sizes, float), rates.shape),
            np.zeros_like(rates),
        )
        for name, (rates, sizes) in traffic.items()
    }
    return find_optimum(plan, demands, size_limit)


def cache(capacity, utility, **more):
    return {"capacity": capacity, "headroom": 0, "utility": utility, **more}


def hit_ratio(allocation, rates):
    return rates @ allocation.hit_probabilities / rates.sum()


def general_solver(objective, count, constraints=()):
    result = minimize(
        lambda hits: -objective(hits),
        np.full(count, 0.2),
        method="SLSQP",
        bounds=[(1e-9, 1 - 1e-9)] * count,
        constraints=[{"type": "ineq", "fun": constraint} for constraint in constraints],
        options={"ftol": 1e-11, "maxiter": 1000},
    )
    assert result.success
    return result.x


PAPER = Workload().rates()
SMALL = Workload(objects=12, exponent=1.1, rate=5).rates()
SIZES = np.random.default_rng(3).integers(1, 9, 12).astype(float)
TWO = {"a": (Workload(objects=300).rates(), 1), "b": (Workload(objects=300, rate=4).rates(), 1)}


@pytest.mark.parametrize(
    ("utility", "alpha", "hits"),
    [
        ("lru", 6.791e-4, 0.4367),
        ("fifo", 6.058e-4, 0.3942),
        ("proportional", 7.759e-4, 0.4704),
        ("min-delay", 6.382e-3, 0.3380),
        ("max-min", 10, 0.1000),
        ("lfu", PAPER[999], 0.5706),
    ],
)
def test_the_papers_experiment(utility, alpha, hits):
    optimum = solve({"cache": cache("1000objects", utility)}, {"all": (PAPER, 1)})
    assert optimum.alpha == pytest.approx(alpha, rel=1e-3 if utility == "lfu" else 1e-4)
    assert hit_ratio(optimum.publishers["all"], PAPER) == pytest.approx(hits, abs=5e-5)
    assert optimum.occupancy == pytest.approx(1000)
    expected_time = 1 / 6.058e-4 if utility == "fifo" else 1472.5
    assert optimum.characteristic_time == pytest.approx(expected_time, rel=1e-4)


@pytest.mark.parametrize(
    ("utility", "more", "values"),
    [
        ("lfu", {}, lambda hits: SMALL * hits),
        ("proportional", {}, lambda hits: SMALL * np.log(hits)),
        ("min-delay", {}, lambda hits: -SMALL / hits),
        ("beta-fair", {"beta": 0.5}, lambda hits: SMALL * 2 * np.sqrt(hits)),
        ("fifo", {}, lambda hits: SIZES * SMALL * (np.log(hits) - hits)),
        ("lru", {}, lambda hits: SIZES * SMALL * expi(np.log1p(-hits))),
        (f"{__name__}:Saturating", {}, lambda hits: -SMALL * np.exp(-3 * hits)),
    ],
)
def test_a_general_convex_solver_agrees(utility, more, values):
    optimum = solve({"cache": cache(20, utility, **more)}, {"all": (SMALL, SIZES)})
    expected = general_solver(lambda hits: values(hits).sum(), 12, [lambda hits: 20 - SIZES @ hits])
    assert optimum.publishers["all"].hit_probabilities == pytest.approx(expected, abs=5e-4)


@pytest.mark.parametrize(
    ("shape", "cost"),
    [
        ("linear", lambda extra: 0.15 * extra),
        ("quadratic", lambda extra: 0.15 * extra**2 / (2 * 20)),
        ("exponential", lambda extra: 0.15 * 20 / 5 * np.exp(5 * (extra / 20 - 1))),
    ],
)
def test_it_agrees_on_the_soft_constraint(shape, cost):
    control = {"algorithm": "primal", "storage_cost": {"shape": shape, "price": 0.15}}
    config = {"cache": cache(40, "proportional", headroom=1), "control": control}
    optimum = solve(config, {"all": (SMALL, SIZES)})
    expected = general_solver(lambda hits: SMALL @ np.log(hits) - cost(SIZES @ hits - 20), 12)
    assert 21 < optimum.occupancy < 39
    assert optimum.publishers["all"].hit_probabilities == pytest.approx(expected, abs=5e-4)


def test_it_agrees_on_weights_floors_and_caps():
    config = {
        "cache": cache("8objects", "proportional"),
        "classes": {"gold": {"weight": 3}},
        "publishers": {"a": {"class": "gold"}, "b": {"min_share": 0.4}, "c": {"max_share": 0.1}},
    }
    optimum = solve(config, {"a": (SMALL, 1), "b": (SMALL / 4, 1), "c": (SMALL * 2, 1)})
    weights = np.concatenate([3 * SMALL, SMALL / 4, SMALL * 2])
    constraints = [
        lambda hits: 8 - hits.sum(),
        lambda hits: hits[12:24].sum() - 3.2,
        lambda hits: 0.8 - hits[24:].sum(),
    ]
    expected = general_solver(lambda hits: weights @ np.log(hits), 36, constraints)
    found = np.concatenate([each.hit_probabilities for each in optimum.publishers.values()])
    assert found == pytest.approx(expected, abs=5e-4)
    assert optimum.publishers["b"].price < optimum.alpha < optimum.publishers["c"].price


def test_budgets_divide_the_space():
    publishers = {"a": {"budget": 3}, "b": {"budget": 1}}
    optimum = solve({"cache": cache("100objects", "lru"), "publishers": publishers}, TWO)
    assert [each.occupancy for each in optimum.publishers.values()] == pytest.approx([75, 25])


@pytest.mark.parametrize(("target", "met"), [(0.1, True), (0.5, True), (0.99, False)])
def test_a_hit_ratio_target_is_met_exactly_or_starves_nobody(target, met):
    config = {"cache": cache("100objects", "lru")}
    optimum = solve({**config, "publishers": {"a": {"target_hit_ratio": target}}}, TWO)
    expected = target if met else hit_ratio(solve(config, TWO).publishers["a"], TWO["a"][0])
    assert hit_ratio(optimum.publishers["a"], TWO["a"][0]) == pytest.approx(expected)
    assert optimum.occupancy == pytest.approx(100)


def test_a_weight_means_the_same_in_every_utility():
    def shares(utility):
        config = {
            "cache": cache("100objects", "lru"),
            "classes": {"other": {"utility": utility, "weight": 2}},
            "publishers": {"a": {"class": "other"}},
        }
        return solve(config, TWO).publishers["a"]

    even = shares("max-min")
    assert even.occupancy == pytest.approx(shares("lru").occupancy)
    assert even.hit_probabilities == pytest.approx(even.occupancy / 300)


def test_when_everything_storable_fits_space_is_free():
    traffic = {"some": (SMALL, SIZES), "none": (SMALL, 99)}
    optimum = solve({"cache": cache(1000, "proportional")}, traffic, size_limit=6)
    assert (optimum.alpha, optimum.characteristic_time) == (0, None)
    assert optimum.publishers["some"].hit_probabilities == pytest.approx(1.0 * (SIZES <= 6))
    assert optimum.publishers["none"].occupancy == 0


def test_the_longest_timer_limits_hit_probabilities():
    config = {"cache": cache("6objects", "lfu"), "control": {"max_timer": 2}}
    found = solve(config, {"all": (SMALL, 1)}).publishers["all"].hit_probabilities
    assert found[:5] == pytest.approx(1 - np.exp(-2 * SMALL[:5]))


@pytest.mark.parametrize("utility", ["proportional", "lfu"])
def test_grouping_objects_barely_changes_the_answer(utility, monkeypatch):
    rates = Workload(objects=9000).rates()
    sizes = np.random.default_rng(0).lognormal(9, 1.5, len(rates)).round() + 1
    arguments = {"cache": cache("10MB", utility)}, {"all": (rates, sizes)}
    grouped = solve(*arguments)
    monkeypatch.setattr(optimum_module, "_COHORTS", len(rates))
    exact = solve(*arguments)
    assert grouped.alpha == pytest.approx(exact.alpha, rel=0.01)
    assert hit_ratio(grouped.publishers["all"], rates) == pytest.approx(
        hit_ratio(exact.publishers["all"], rates), abs=2e-4
    )
