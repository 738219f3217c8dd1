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
