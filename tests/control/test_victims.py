from tenure.control.state import PublisherState
from tenure.control.victims import choose_victims
from tests.support.control import plan, tracked_object

PLAN = plan(1000)
STORED = [
    tracked_object("a", "news", 10, 1.0),
    tracked_object("b", "blog", 10, 2.0),
    tracked_object("c", "blog", 10, 3.0),
]
BELOW_FLOOR = {"news": PublisherState(floor=500, spare=-100)}


def victims(newcomer, needed, publisher_states=None):
    chosen = choose_victims(PLAN, publisher_states or {}, newcomer, needed, STORED)
    return chosen and [each.key for each in chosen]


def test_the_soonest_timers_leave_and_no_more():
    assert victims(tracked_object(deadline=9.0), 11) == ["a", "b"]


def test_a_newcomer_that_would_not_outlast_its_victims_stays_out():
    assert victims(tracked_object(deadline=1.5), 11) is None
    assert victims(tracked_object(deadline=9.0), 31) is None


def test_an_object_does_not_make_room_by_evicting_itself():
    assert victims(tracked_object("a", deadline=9.0), 1) == ["b"]


def test_space_within_a_floor_is_passed_over():
    assert victims(tracked_object(publisher="blog", deadline=9.0), 1, BELOW_FLOOR) == ["b"]
    assert victims(tracked_object(publisher="blog", deadline=9.0), 21, BELOW_FLOOR) is None


def test_a_publisher_below_its_floor_gets_in_whatever_its_timer():
    assert victims(tracked_object(publisher="news", deadline=0.5), 1, BELOW_FLOOR) == ["b"]


def test_trimming_takes_from_floors_last():
    assert victims(None, 99, BELOW_FLOOR) == ["b", "c", "a"]
