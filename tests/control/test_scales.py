import pytest

from tests.support.control import settings, share, traffic


def shares(utility, weight):
    config = settings(
        classes={"other": {"utility": utility, "weight": weight}},
        publishers={"plain": {}, "other": {"class": "other"}},
    )
    result = share(config, traffic("plain", 8000), traffic("other", 8000), warmup=0.5)
    return result.publishers["other"].occupancy_mean / result.total.occupancy_mean


@pytest.mark.parametrize("utility", ["max-min", "frecency", "min-delay", "lfu"])
def test_a_weight_buys_the_same_space_under_every_utility(utility):
    assert shares(utility, 1) == pytest.approx(0.5, abs=0.04)
    assert shares(utility, 4) == pytest.approx(shares("lru", 4), abs=0.04)


def test_three_utilities_settle_with_a_floor_and_a_target():
    config = settings(
        "612objects",
        classes={"a": {"utility": "frecency", "weight": 4}, "b": {"utility": "proportional"}},
        publishers={
            "a": {"class": "a"},
            "b": {"class": "b", "target_hit_ratio": 0.4},
            "c": {"min_share": 0.2},
        },
    )
    result = share(config, *map(traffic, "abc"), warmup=0.5)
    alphas = [sample.alpha for sample in result.series if sample.requests > 18_000]
    assert max(alphas) < 2 * min(alphas)
    assert result.publishers["b"].hit_ratio == pytest.approx(0.4, abs=0.015)
    assert result.publishers["c"].occupancy_mean == pytest.approx(120, rel=0.06)
