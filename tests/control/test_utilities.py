import math

import numpy as np
import pytest
from scipy.special import expi

from tenure import Utility
from tenure.control.timers import hit_probability, timer_for
from tenure.control.utilities import BetaFair, Fifo, Lru, UserUtility, Weighting


class SquareRoot(Utility):
    def value(self, hit, rate):
        return 2 * rate * math.sqrt(hit)

    def marginal(self, hit, rate):
        return rate / math.sqrt(hit)


STRICTLY_CONCAVE = [
    Lru(),
    Fifo(),
    UserUtility(SquareRoot()),
    *(BetaFair(beta, how) for beta in (0.3, 1, 2, 7, math.inf) for how in Weighting),
]


@pytest.mark.parametrize("utility", STRICTLY_CONCAVE)
def test_value_marginal_and_hit_probability_agree(utility):
    for hit in (0.01, 0.4, 0.95):
        slope = (utility.value(hit + 1e-7, 0.3) - utility.value(hit - 1e-7, 0.3)) / 2e-7
        assert utility.marginal(hit, 0.3) == pytest.approx(slope, rel=1e-4)
        assert utility.hit_probability(slope, 0.3) == pytest.approx(hit, rel=1e-4)


@pytest.mark.parametrize("reset", [True, False])
@pytest.mark.parametrize("utility", STRICTLY_CONCAVE)
def test_a_timer_gives_the_hit_probability_that_the_price_buys(utility, reset):
    timer = utility.timer(utility.marginal(0.6, 0.25), 4.0, math.inf, reset)
    assert hit_probability(timer, 0.25, reset) == pytest.approx(0.6, rel=1e-4)


@pytest.mark.parametrize("reset", [True, False])
@pytest.mark.parametrize("utility", [*STRICTLY_CONCAVE, *(BetaFair(0, how) for how in Weighting)])
def test_timers_never_rise_with_the_price(utility, reset):
    timers = [utility.timer(10.0**power, 3.0, 5.0, reset) for power in range(-30, 30)]
    assert timers == sorted(timers, reverse=True)
    assert timers[0] > 1e3 > timers[-1] >= 0


@pytest.mark.parametrize("hit", [1e-6, 0.1, 0.86, 0.87, 0.999])
def test_lru_is_the_logarithmic_integral(hit):
    assert Lru().value(hit, 2.0) == pytest.approx(2 * expi(math.log1p(-hit)), rel=1e-8)


def test_lfu_keeps_only_objects_whose_rate_is_above_the_price():
    lfu = BetaFair(0, Weighting.RATE)
    assert lfu.timer(0.11, 10.0, 32, True) == 0
    assert lfu.timer(0.05, 10.0, 32, True) > 10 * 10.0


def test_max_min_of_hit_rates_evens_out_hits_a_second():
    utility = BetaFair(math.inf, Weighting.HIT_RATE)
    assert [rate * utility.hit_probability(10, rate) for rate in (1, 5)] == pytest.approx([0.1] * 2)


@pytest.mark.parametrize("samples", [1, 3, 20])
def test_a_timer_from_few_gaps_is_right_on_average(samples):
    means = np.random.default_rng(0).gamma(samples, 1 / samples, 20_000)
    hits = [hit_probability(timer_for(0.4, mean, True, samples), 1.0, True) for mean in means]
    assert np.mean(hits) == pytest.approx(0.4, abs=0.005)
