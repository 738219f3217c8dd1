from tenure.control.eviction import choose_victims
from tenure.control.state import Standing
from tests.support.control import entry, plan

PLAN = plan(1000)
STORED = [entry("a", "news", 10, 1.0), entry("b", "blog", 10, 2.0), entry("c", "blog", 10, 3.0)]
BELOW_FLOOR = {"news": Standing(floor=500, spare=-100)}


def victims(newcomer, needed, standings=None):
    chosen = choose_victims(PLAN, standings or {}, newcomer, needed, STORED)
    return chosen and [each.key for each in chosen]


def test_the_soonest_timers_leave_and_no_more():
    assert victims(entry(deadline=9.0), 11) == ["a", "b"]


def test_a_newcomer_that_would_not_outlast_its_victims_stays_out():
    assert victims(entry(deadline=1.5), 11) is None
    assert victims(entry(deadline=9.0), 31) is None


def test_an_object_does_not_make_room_by_evicting_itself():
    assert victims(entry("a", deadline=9.0), 1) == ["b"]


def test_space_within_a_floor_is_passed_over():
    assert victims(entry(publisher="blog", deadline=9.0), 1, BELOW_FLOOR) == ["b"]
    assert victims(entry(publisher="blog", deadline=9.0), 21, BELOW_FLOOR) is None


def test_a_publisher_below_its_floor_gets_in_whatever_its_timer():
    assert victims(entry(publisher="news", deadline=0.5), 1, BELOW_FLOOR) == ["b"]


def test_trimming_takes_from_floors_last():
    assert victims(None, 99, BELOW_FLOOR) == ["b", "c", "a"]
