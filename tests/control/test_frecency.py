import random

import pytest

from tenure.control import frecency
from tenure.control.state import Reuse
from tenure.simulation.baselines import run_baseline
from tenure.simulation.replay import replay
from tenure.simulation.workloads import Pattern, Workload
from tests.support.control import settings


def test_with_no_evidence_the_timer_is_count_over_price():
    curves = frecency.Curves(Reuse())
    once, often = (frecency.enter_cohort({}, score, 1) for score in (1, 7.4))
    assert curves.timer(once, 0.01) == pytest.approx(2 * curves.timer(once, 0.02))
    assert curves.timer(often, 0.01) == pytest.approx(7.4 * curves.timer(once, 0.01), rel=0.01)


def test_it_learns_a_hazard_that_falls_with_idle_time():
    """Idle times with survival 1/(1 + t), whose hazard is 1/(1 + t)."""
    draw, cells, reuse = random.Random(0), {}, Reuse()
    frecency.learn(reuse, {0: 0.0}, 0.0, 0.0)
    for began in range(50_000):
        cohort, idle = frecency.enter_cohort(cells, 1.0, 1), 1 / draw.random() - 1
        if began + idle < 50_000:
            frecency.note_return(cells, cohort, idle, 1)
    assert frecency.learn(reuse, cells, 0.0, 50_000.0)
    curves = frecency.Curves(reuse)
    for price in (0.1, 0.01):
        assert curves.timer(0, price) == pytest.approx(1 / price - 1, rel=0.15)


@pytest.mark.parametrize("pattern", [Pattern.ZIPF, Pattern.BURSTY, Pattern.FLASH_CROWD])
def test_it_misses_less_than_lru(pattern):
    requests = list(Workload(pattern, requests=25_000, objects=2000))
    config = settings("200objects", "frecency")
    lru = run_baseline("lru", requests, config.cache.capacity, 5000)
    assert replay(requests, config, warmup=5000).total.miss_ratio < 0.95 * lru.miss_ratio
