from collections import Counter
from itertools import pairwise

import pytest

from tenure.simulation.workloads import Pattern, Workload


@pytest.mark.parametrize("pattern", Pattern)
def test_a_workload_is_ordered_repeatable_and_of_the_asked_length(pattern):
    workload = Workload(pattern, requests=90_000, start=50.0)
    requests = list(workload)
    assert len(requests) == 90_000
    assert requests == list(workload)
    assert requests[0][0] >= 50
    assert all(first[0] <= second[0] for first, second in pairwise(requests))


def test_seeds_give_different_requests():
    assert list(Workload(requests=20, seed=1)) != list(Workload(requests=20, seed=2))


def test_zipf_requests_follow_the_stated_rates():
    workload = Workload(requests=60_000, objects=50, exponent=1.0, rate=4.0)
    requests = list(workload)
    counts = Counter(key for _, key, *_ in requests)
    for rank in (1, 2, 10):
        measured = counts[str(rank)] / requests[-1][0]
        assert measured == pytest.approx(workload.rates()[rank - 1], rel=0.08)


def test_bursts_repeat_objects_soon_at_the_same_mean_rate():
    def soon_repeated(requests):
        keys = [key for _, key, *_ in requests]
        return sum(key in keys[index - 30 : index] for index, key in enumerate(keys)) / len(keys)

    bursty = list(Workload(Pattern.BURSTY, requests=20_000))
    assert bursty[-1][0] == pytest.approx(20_000, rel=0.08)
    assert soon_repeated(bursty) > 5 * soon_repeated(Workload(requests=20_000))


def test_noon_is_busier_than_midnight():
    workload = Workload(Pattern.DAILY_CYCLE, requests=43_200, rate=0.5)
    hours = Counter(int(time // 3600) for time, *_ in workload)
    assert hours[12] > 6 * hours[0]
    assert max(hours) in (23, 24)


def test_a_flash_crowd_brings_tenfold_load_for_new_objects():
    requests = list(Workload(Pattern.FLASH_CROWD, requests=40_000, objects=1000))
    before, during = requests[:20_000], requests[20_000:30_000]
    assert all(int(key) <= 1000 for _, key, *_ in before + requests[30_000:])
    assert sum(int(key) > 1000 for _, key, *_ in during) == pytest.approx(9000, rel=0.02)
    assert during[-1][0] - during[0][0] == pytest.approx(1000, rel=0.05)
