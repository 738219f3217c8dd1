import pytest

from tenure.rules.directives import request_directives
from tenure.rules.freshness import HEURISTIC_LIMIT, UNREACHABLE_GRACE, Use, compute_freshness
from tenure.rules.policy import Policy
from tests.support.messages import NOW, date, request, response


def freshness(*lines, status=200, delay=0, **policy):
    return compute_freshness(response(*lines, status=status), NOW - delay, NOW, Policy(**policy))


def directives(value=""):
    return request_directives(request(f"Cache-Control: {value}").headers, True)


@pytest.mark.parametrize(
    ("lines", "seconds"),
    [
        (["Cache-Control: max-age=60"], 60),
        (["Cache-Control: max-age=60, s-maxage=5"], 5),
        (["Cache-Control: max-age=60", f"Expires: {date(5)}"], 60),
        (["Cache-Control: max-age=60, no-cache"], 0),
        (["Cache-Control: max-age=60", "Age: 59"], 1),
        (["Cache-Control: max-age=60", "Age: 50, 3"], 10),
        (["Cache-Control: max-age=60", "Age: -3"], 60),
        (["Cache-Control: max-age=60", f"Date: {date(-31)}"], 30),
        (["Cache-Control: max-age=60", f"Date: {date(500)}"], 60),
        (["Cache-Control: max-age=5", "CDN-Cache-Control: max-age=60"], 60),
        (["CDN-Cache-Control: public", f"Expires: {date(60)}"], 0),
        ([f"Expires: {date(560)}", f"Date: {date(500)}"], 60),
        ([f"Expires: {date(60)}", "Date: soon"], 60),
        (["Expires: 0", f"Last-Modified: {date(-9000)}"], 0),
        ([f"Last-Modified: {date(-600)}"], 60),
        ([f"Last-Modified: {date(-(10**8))}"], HEURISTIC_LIMIT),
        ([f"Last-Modified: {date(600)}"], 0),
        ([], 0),
    ],
)
def test_how_long_a_response_stays_fresh(lines, seconds):
    assert freshness(*lines).fresh_until - NOW == seconds


def test_time_on_the_way_counts_as_age_but_does_not_stop_sharing():
    slow = freshness("Cache-Control: max-age=2", delay=3)
    assert slow.fresh_until == NOW - 1
    assert slow.shareable
    assert not freshness("Cache-Control: max-age=2", "Age: 2").shareable


@pytest.mark.parametrize(
    ("lines", "status", "policy", "seconds"),
    [
        ([f"Last-Modified: {date(-600)}"], 200, {"default_freshness": 7}, 7),
        (["Cache-Control: max-age=1"], 200, {"default_freshness": 7}, 1),
        ([], 302, {"default_freshness": 7}, 0),
        ([], 404, {"default_freshness": 7}, 0),
        (["Cache-Control: no-cache, max-age=1", "Age: 50"], 200, {"forced_freshness": 7}, 7),
        ([], 500, {"forced_freshness": 7}, 0),
        ([], 503, {"error_freshness": 7}, 7),
        ([], 403, {"error_freshness": 7}, 0),
        (["Cache-Control: max-age=0"], 404, {"error_freshness": 7}, 0),
    ],
)
def test_configured_freshness(lines, status, policy, seconds):
    assert freshness(*lines, status=status, **policy).fresh_until - NOW == seconds


@pytest.mark.parametrize(
    ("stated", "wish", "after", "use"),
    [
        ("max-age=10", "", 9.9, Use.FRESH),
        ("max-age=10", "", 10, Use.VALIDATE),
        ("max-age=10", "no-cache", 0, Use.VALIDATE),
        ("max-age=10", "max-age=0", 0, Use.VALIDATE),
        ("max-age=10", "max-age=5", 4, Use.FRESH),
        ("max-age=10", "min-fresh=5", 6, Use.VALIDATE),
        ("max-age=10", "max-stale=5", 14, Use.STALE),
        ("max-age=10", "max-stale=5", 16, Use.VALIDATE),
        ("max-age=10", "max-stale, max-age=12", 14, Use.VALIDATE),
        ("max-age=10, must-revalidate", "max-stale", 11, Use.VALIDATE),
        ("s-maxage=10", "max-stale", 11, Use.VALIDATE),
        ("no-cache", "max-stale", 0, Use.VALIDATE),
        ("max-age=10, immutable", "max-age=0", 5, Use.FRESH),
        ("max-age=10, immutable", "no-cache", 5, Use.VALIDATE),
        ("max-age=10, stale-while-revalidate=5", "", 14, Use.STALE_AND_REFRESH),
        ("max-age=10, stale-while-revalidate=5", "", 15, Use.VALIDATE),
        ("max-age=10, stale-while-revalidate=5", "max-age=60", 14, Use.VALIDATE),
        ("s-maxage=10, stale-while-revalidate=5", "", 14, Use.STALE_AND_REFRESH),
        ("max-age=10, stale-while-revalidate=5, proxy-revalidate", "", 11, Use.VALIDATE),
    ],
)
def test_use(stated, wish, after, use):
    assert freshness(f"Cache-Control: {stated}").use(directives(wish), NOW + after) is use


def test_a_soft_purge_leaves_only_the_graces():
    plain = freshness("Cache-Control: max-age=10")
    graced = freshness("Cache-Control: max-age=10", grace=5)
    assert plain.use(directives("max-stale"), NOW, soft_purged=True) is Use.VALIDATE
    assert graced.use(directives(), NOW, soft_purged=True) is Use.STALE_AND_REFRESH


@pytest.mark.parametrize(
    ("stated", "policy", "after_error", "while_unreachable"),
    [
        ("max-age=10", {}, 0, UNREACHABLE_GRACE),
        ("max-age=10", {"error_grace": 0}, 0, 0),
        ("max-age=10", {"error_grace": 30}, 30, 30),
        ("max-age=10, stale-if-error=3", {"error_grace": 30}, 3, 3),
        ("max-age=10, stale-if-error=3, must-revalidate", {}, 0, 0),
        ("s-maxage=10", {"error_grace": 30}, 0, 0),
        ("max-age=0", {"error_grace": 30}, 0, 0),
    ],
)
def test_how_long_it_stands_in_for_a_failing_origin(stated, policy, after_error, while_unreachable):
    found = freshness(f"Cache-Control: {stated}", **policy)
    for unreachable, grace in ((False, after_error), (True, while_unreachable)):
        end = found.fresh_until + grace
        assert found.covers_failure(directives(), end - 0.5, unreachable) == (grace > 0)
        assert not found.covers_failure(directives(), end, unreachable)
        assert not found.covers_failure(directives("no-cache"), end - 0.5, unreachable)


def test_a_client_can_ask_for_stale_if_error():
    found = freshness("Cache-Control: max-age=10")
    assert found.covers_failure(directives("stale-if-error=60"), NOW + 50, unreachable=False)
