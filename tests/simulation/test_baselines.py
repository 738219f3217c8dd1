import pytest

from tenure.config.units import Capacity
from tenure.simulation.baselines import Misses, run_baseline
from tenure.simulation.workloads import Workload


def requests(keys, **sizes):
    return [(0.0, key, sizes.get(key, 1), "default", 0.0) for key in keys]


def test_a_hit_saves_an_object_under_lru_but_not_under_fifo():
    trace, capacity = requests("abaca"), Capacity(2, in_objects=True)
    assert run_baseline("lru", trace, capacity, 0).miss_ratio == 3 / 5
    assert run_baseline("fifo", trace, capacity, 0).miss_ratio == 4 / 5


def test_a_large_object_evicts_several_and_one_too_large_evicts_none():
    trace = requests("abxabca", a=2, b=2, c=4, x=6)
    assert run_baseline("lru", trace, Capacity(5), warmup=2) == Misses(3 / 5, 12 / 16)


@pytest.mark.parametrize(("name", "hit_ratio"), [("lru", 0.4367), ("fifo", 0.3942)])
def test_the_characteristic_time_approximation_holds(name, hit_ratio):
    misses = run_baseline(name, Workload(requests=120_000), Capacity(1000, True), 10_000)
    assert 1 - misses.miss_ratio == pytest.approx(hit_ratio, abs=0.005)
