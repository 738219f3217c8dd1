from itertools import chain
from random import Random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import settings as examples
from hypothesis import strategies as st

from tenure.control.classes import BUILT_IN
from tenure.control.cohorts import Demand
from tenure.control.optimum import find_optimum
from tenure.simulation.replay import replay
from tests.support.control import engine, plan, settings, share, traffic

ROOMY = {"capacity": "450objects", "headroom": 0.5}
HIT_MISS = {"algorithm": "primal-dual", "timer_update": "hit-miss"}
COST = {"algorithm": "primal", "storage_cost": {"price": 0.005}}


@pytest.mark.parametrize(
    "config",
    [
        *({"utility": each} for each in ("lru", "fifo", "proportional", "max-min", "min-delay")),
        {"utility": "beta-fair", "beta": 5},
        {"utility": "tests.control.test_utilities:SquareRoot"},
        {"utility": "fifo", "classes": {"default": {"timer": "reset"}}},
        {"utility": "max-min", "control": {"estimator": "one-sample"}},
        {"utility": "proportional", "control": {"algorithm": "primal-dual"}},
        {"utility": "max-min", "control": HIT_MISS},
        {"utility": "proportional", "control": COST},
    ],
    ids=str,
)
def test_the_controller_settles_on_the_offline_optimum(config):
    workload, chosen, ones = traffic(requests=20_000), plan(**ROOMY, **config), np.ones(2000)
    demand = Demand(chosen.classes["default"], workload.rates(), ones, ones)
    optimum = find_optimum(chosen, {"default": demand})
    result = share(settings(**ROOMY, **config), workload)
    hit_ratio = optimum.publishers["default"].hit_probabilities @ workload.rates()
    assert result.total.hit_ratio == pytest.approx(hit_ratio, abs=0.025)
    assert result.total.occupancy_mean == pytest.approx(optimum.occupancy, rel=0.03)


@pytest.mark.parametrize("rate", [1e-4, 1e3])
def test_the_scale_of_the_clock_changes_only_alpha(rate):
    usual, scaled = (share(settings(**ROOMY), traffic(rate=each)) for each in (1, rate))
    assert scaled.total.hit_ratio == pytest.approx(usual.total.hit_ratio, abs=0.005)
    assert scaled.alpha_mean == pytest.approx(usual.alpha_mean * rate, rel=0.02)


@pytest.mark.parametrize("rate", [10, 0.1])
def test_occupancy_settles_after_a_step_in_load(rate):
    before = list(traffic(requests=5000))
    after = traffic(requests=10_000, start=before[-1][0], rate=rate, seed=1)
    result = replay(chain(before, after), settings(**ROOMY), warmup=9000)
    late = [sample.occupancy for sample in result.series if sample.requests > 9000]
    assert np.mean(late) == pytest.approx(300, rel=0.03)
    assert np.std(late) < 1.3 * 300**0.5


@pytest.mark.parametrize("utility", ["lru", "frecency", "max-min"])
def test_an_idle_cache_does_not_drain(utility):
    cache = engine("1020objects", utility)
    cache.feed(traffic(requests=8000, objects=10_000))
    cache.feed([(1e7, "late", 1, "default", 0.0)])
    assert cache.store.space > 800


def test_history_is_bounded():
    cache = engine(control={"history": 100})
    cache.feed((float(index), index, 1, "default", 0.0) for index in range(3000))
    assert 50 <= cache.store.history_records <= 100


def test_only_what_follows_the_warm_up_counts():
    keys = ["a", "b", "a", "huge", "c", "huge"]
    requests = [(at, key, 900 if key == "huge" else 10, "p", 0.0) for at, key in enumerate(keys)]
    result = replay(requests, settings(1000), warmup=2, per_object=True)
    assert result.per_object == {"a": [1, 1], "huge": [2, 0], "c": [1, 0]}
    assert (result.total.miss_ratio, result.too_large) == (0.75, 2)
    assert result.total.byte_miss_ratio == pytest.approx(1810 / 1820)


def test_no_requests_is_no_error():
    assert replay([], settings(), warmup=5).total.requests == 0


@examples(max_examples=150, deadline=None)
@given(
    utilities=st.tuples(*[st.sampled_from(BUILT_IN[:-1])] * 2),
    algorithm=st.sampled_from(["dual", "primal", "primal-dual"]),
    capacity=st.sampled_from([1, 40, 400, "1objects", "7objects"]),
    headroom=st.sampled_from([0, 0.02, 2]),
    guarantee=st.sampled_from(
        [{}, {"min_share": 1}, {"max_share": 0.2}, {"target_hit_ratio": 0.5}, {"budget": 1}]
    ),
    seed=st.integers(0, 1000),
)
def test_the_hard_limit_and_the_ledger_hold_on_any_traffic(
    utilities, algorithm, capacity, headroom, guarantee, seed
):
    cache = engine(
        capacity,
        utilities[0],
        headroom,
        classes={"other": {"utility": utilities[1]}},
        control={"algorithm": algorithm},
        publishers={"p0": guarantee},
        class_names={"p1": "other"},
    )
    now, chosen, random = 0.0, cache.controller.plan, Random(seed)
    for _ in range(200):
        now += random.choice([0, 0, 0, 1e-6, 1, 1, 1e5])
        key = random.randrange(30)
        cache.feed([(now, key, key * key % 37, f"p{key % 2}", 0.0)])
        stored = cache.store.objects.values()
        assert cache.store.space == sum(chosen.space(each.size) for each in stored)
        assert cache.store.space <= chosen.capacity
    assert cache.controller.adopt(cache.controller.to_bytes())
