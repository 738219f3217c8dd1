import pytest

from tenure.config.caching import CachingSettings
from tenure.rules.directives import request_directives
from tenure.rules.freshness import compute_freshness
from tenure.rules.results import Refusal
from tenure.rules.storing import (
    reason_not_to_store,
    reason_to_bypass,
    stored_form,
)
from tenure.rules.tags import MOST_TAGS
from tests.support.messages import NOW, date, request, response

FRESH = "Cache-Control: max-age=60"
OLD = f"Last-Modified: {date(-9000)}"


def policy(**settings):
    return CachingSettings.model_validate(settings).policy()


def refusal(*lines, asked=(), status=200, **settings):
    reply = response(*lines, status=status)
    freshness = compute_freshness(reply, NOW, NOW, policy(**settings))
    return reason_not_to_store(request(*asked), reply, freshness, policy(**settings))


@pytest.mark.parametrize(
    ("lines", "status", "expected"),
    [
        ([FRESH], 200, None),
        ([FRESH], 302, None),
        ([FRESH], 599, None),
        ([OLD], 404, None),
        ([OLD], 302, Refusal.STATUS),
        ([OLD, "Cache-Control: public"], 302, None),
        ([FRESH], 206, Refusal.PARTIAL),
        ([FRESH], 304, Refusal.PARTIAL),
        ([FRESH], 429, Refusal.STATUS),
        ([FRESH], 416, Refusal.STATUS),
        ([FRESH, "Cache-Control: no-store"], 200, Refusal.NO_STORE),
        ([FRESH, "Cache-Control: no-store, must-understand"], 200, None),
        ([FRESH, "Cache-Control: must-understand"], 599, Refusal.STATUS),
        ([FRESH, "Cache-Control: private"], 200, Refusal.PRIVATE),
        ([FRESH, "Set-Cookie: a=b", "Cache-Control: public"], 200, Refusal.SET_COOKIE),
        ([FRESH, "Vary: Accept, *"], 200, Refusal.VARY),
        ([FRESH, "Content-Type: text/event-stream"], 200, Refusal.EVENT_STREAM),
        ([], 200, Refusal.NO_FRESHNESS),
        (["Cache-Control: no-cache"], 200, Refusal.NO_FRESHNESS),
        (["Cache-Control: no-cache", 'ETag: "a"'], 200, None),
        ([FRESH, "Cache-Tag: " + str(list(range(MOST_TAGS + 1)))], 200, Refusal.TOO_MANY_TAGS),
    ],
)
def test_what_is_stored(lines, status, expected):
    assert refusal(*lines, status=status) is expected


@pytest.mark.parametrize(
    ("asked", "lines", "expected"),
    [
        ("Authorization: x", [FRESH], Refusal.AUTHORIZATION),
        ("Authorization: x", [FRESH, "Cache-Control: public"], None),
        ("Authorization: x", ["Cache-Control: s-maxage=5"], None),
        ("Cookie: a=b", [FRESH], None),
        ("Cookie: a=b", [OLD], Refusal.COOKIE),
        ("Cookie: a=b", [OLD, "Cache-Control: max-age=0"], Refusal.COOKIE),
        ("Cookie: a=b", [OLD, "Vary: Cookie"], None),
        ("Cookie: a=b", [OLD, "Cache-Control: public"], None),
    ],
)
def test_answers_to_requests_with_credentials(asked, lines, expected):
    assert refusal(*lines, asked=[asked]) is expected


def test_forced_freshness_overrides_nothing_that_protects_a_user():
    forced = {"forced_freshness": "1h"}
    assert refusal("Cache-Control: no-cache", **forced) is None
    assert refusal("Cache-Control: private", **forced) is Refusal.PRIVATE
    assert refusal("Cache-Control: no-store", **forced) is Refusal.NO_STORE
    assert refusal("Set-Cookie: a=b", **forced) is Refusal.SET_COOKIE
    assert refusal(asked=["Authorization: x"], **forced) is Refusal.AUTHORIZATION


def test_fields_for_one_client_are_not_stored():
    lines = ['Cache-Control: private="X-User, Vary"', "Vary: A", "Kept: 1"]
    reply = response(*lines, "X-User: ann", "Set-Cookie: a=b")
    assert stored_form(reply, policy(set_cookie="strip")) == response(*lines)
    assert stored_form(reply, policy(set_cookie="store")) == response(*lines, "Set-Cookie: a=b")


@pytest.mark.parametrize(
    ("asked", "expected"),
    [
        (request(), None),
        (request(method="HEAD"), None),
        (request(method="OPTIONS"), Refusal.METHOD),
        (request("Upgrade: WebSocket"), Refusal.UPGRADE),
        (request('If-Match: "a"'), Refusal.PRECONDITION),
        (request("Cache-Control: no-store"), Refusal.REQUEST_NO_STORE),
        (request("x-preview:"), Refusal.BYPASS_HEADER),
        (request("Cookie: a={b c};session_12=x"), Refusal.BYPASS_COOKIE),
        (request("Cookie: a=b", "Cookie: session_=x"), Refusal.BYPASS_COOKIE),
        (request("Cookie: my_session_1=session_2"), None),
    ],
)
def test_what_bypasses_the_cache(asked, expected):
    rules = policy(bypass_cookies=["session_*"], bypass_headers=["X-Preview"])
    assert (
        reason_to_bypass(asked, request_directives(asked.headers, True), False, rules) is expected
    )
