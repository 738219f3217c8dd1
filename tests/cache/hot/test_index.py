from tenure.cache.copies import Copy
from tenure.cache.hot.entry import weight_of
from tenure.cache.hot.index import WINDOW, HotIndex
from tenure.cache.prepared import prepare
from tenure.metrics.families import Cell
from tenure.rules.policy import Policy
from tests.support.stores import make_object

PLACES = 10


def copy_of(number):
    stored = make_object(f"/{number:03}", b"hello")
    return Copy(stored, prepare(stored, Policy()))


def hit(index, number, times, now):
    for _ in range(times):
        index.consider(copy_of(number), (b"",), now)
    return copy_of(number).stored.id in index.by_id


def full_shelf(rate):
    weight = Cell()
    index = HotIndex(weight)
    index.budget = PLACES * weight_of(copy_of(0))
    assert all(hit(index, number, 2, now=0) for number in range(PLACES))
    for hot in index.by_id.values():
        hot.rate = rate
    return index, weight


def test_two_hits_far_apart_earn_no_copy():
    index, _ = full_shelf(rate=0)

    assert not hit(index, 100, 1, now=10)
    assert not hit(index, 100, 1, now=10 + WINDOW)


def test_only_a_busier_object_takes_the_place_of_a_busy_one():
    index, weight = full_shelf(rate=10)

    assert not hit(index, 100, int(10 * WINDOW), now=1)
    assert hit(index, 100, 1, now=1)
    assert (len(index.by_id), len(index.urls), weight.value) == (PLACES, PLACES, index.budget)


def test_an_idle_copy_gives_way_however_busy_it_was():
    index, _ = full_shelf(rate=1000)

    assert hit(index, 100, 2, now=WINDOW)


def test_long_idle_copies_free_their_memory():
    index, weight = full_shelf(rate=1000)

    index.drop_idle(now=100)

    assert (index.urls, weight.value) == ({}, 0)
