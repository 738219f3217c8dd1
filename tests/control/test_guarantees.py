from itertools import islice

import pytest

from tenure.control.controller import Controller
from tenure.control.observations import Observations, Occupancy
from tenure.control.state import TargetStatus
from tests.support.control import plan, settings, share, traffic

NEWS = traffic("news", 8000)
FLOOD = traffic("flood", 24_000, objects=800, exponent=0.3, rate=3)


def beside_flood(utility="lru", **publishers):
    return share(settings(utility=utility, publishers=publishers), NEWS, FLOOD)


@pytest.mark.parametrize("utility", ["lru", "frecency"])
def test_a_floor_is_as_good_as_a_cache_of_that_size(utility):
    alone = share(settings("153objects", utility), NEWS).total.hit_ratio
    guarded = beside_flood(utility, news={"min_share": 0.5})
    assert guarded.publishers["news"].hit_ratio == pytest.approx(alone, abs=0.02)
    assert beside_flood(utility).publishers["news"].hit_ratio < alone - 0.05


@pytest.mark.parametrize("utility", ["lru", "frecency"])
def test_an_unused_floor_is_lent_out(utility):
    config = settings(utility=utility, publishers={"flood": {"min_share": 0.5}})
    result = share(config, NEWS, traffic("flood", 2000, objects=800), warmup=0.8)
    assert result.publishers["news"].occupancy_mean > 0.9 * 306


def test_a_lent_floor_comes_back():
    late = traffic("news", 4000, start=4000)
    result = share(settings(publishers={"news": {"min_share": 0.5}}), late, FLOOD, warmup=0.7)
    assert result.publishers["news"].occupancy_mean == pytest.approx(150, rel=0.06)


def test_a_cap_holds_with_and_without_room():
    capped = {"flood": {"max_share": 0.3}}
    for result in (beside_flood(**capped), share(settings(publishers=capped), FLOOD)):
        assert 0.9 * 90 < result.publishers["flood"].occupancy_mean <= 0.3 * 306


@pytest.mark.parametrize("target", [0.15, 0.42])
def test_a_feasible_target_is_held(target):
    result = beside_flood(news={"target_hit_ratio": target})
    assert result.publishers["news"].hit_ratio == pytest.approx(target, abs=0.015)


@pytest.mark.parametrize(
    ("target", "status"),
    [(0.75, TargetStatus.TOO_LITTLE_ROOM), (0.98, TargetStatus.TOO_MANY_FIRST_REQUESTS)],
)
def test_an_infeasible_target_is_named_and_starves_nobody(target, status):
    result = beside_flood(news={"target_hit_ratio": target})
    assert result.publisher_states["news"].target_status is status
    assert result.publisher_states["news"].multiplier > 0.01
    assert result.publishers["flood"].occupancy_mean > 0.15 * 300


def test_a_target_gives_up_no_space_that_nobody_wants():
    result = share(settings(publishers={"news": {"target_hit_ratio": 0.1}}), NEWS)
    assert result.total.occupancy_mean > 0.95 * 300


def test_budgets_divide_the_space_whatever_the_traffic():
    budgets = {"flood": 1, "blog": 2, "news": 5}
    publishers = {name: {"budget": budget} for name, budget in budgets.items()}
    result = share(
        settings("816objects", publishers=publishers), NEWS, FLOOD, traffic("blog", 8000)
    )
    for name, budget in budgets.items():
        assert result.publishers[name].occupancy_mean == pytest.approx(100 * budget, rel=0.1)


def test_what_a_payer_cannot_use_lowers_the_market_price_for_the_rest():
    publishers = {"a": {"budget": 1}, "b": {"budget": 2}, "idle": {"budget": 5}}
    controller = Controller(plan("600objects", headroom=0, publishers=publishers))
    controller.step(Observations(), {"a": Occupancy(300, 300), "b": Occupancy(400, 400)}, 0.0)
    assert [controller.publisher_state(name).floor for name in "ab"] == pytest.approx([200, 400])
    assert controller.market_price == pytest.approx(3 / 600)


def test_a_target_without_room_is_named_whenever_the_traffic_ends():
    config = settings(utility="frecency", publishers={"news": {"target_hit_ratio": 0.75}})
    for length in range(5000, 8001, 500):
        result = share(config, islice(NEWS, length), islice(FLOOD, 3 * length))
        assert result.publisher_states["news"].target_status is TargetStatus.TOO_LITTLE_ROOM
