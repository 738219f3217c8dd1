"""Which cookies and parameters count, however they are spelled."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tenure.config.caching import CachingSettings
from tenure.rules.cleaning import cleaned
from tenure.rules.cookies import parse_cookies
from tenure.rules.freshness import compute_freshness
from tenure.rules.key import key_target
from tenure.rules.policy import name_pattern
from tenure.rules.results import Refusal
from tenure.rules.storing import configured_bypass, reason_not_to_store
from tests.support.messages import NOW, request, response


def policies(**settings):
    return CachingSettings.model_validate(settings).policies()


def policy(**settings):
    return policies(**settings).default


def refusal(cookie, under, *lines):
    asked, reply = request(f"Cookie: {cookie}"), response("Cache-Control: max-age=60", *lines)
    freshness = compute_freshness(reply, NOW, NOW, under)
    return configured_bypass(asked, under) or reason_not_to_store(
        cleaned(asked, under), reply, freshness, under
    )


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, "_ga=1;id=2; _gat; lang=a=b"),
        ({"drop_cookies": ["_ga*"]}, "id=2; lang=a=b"),
        ({"drop_cookies": ["$tracking", "id"]}, "lang=a=b"),
        ({"keep_cookies": ["i", "lang"]}, "lang=a=b"),
        ({"keep_cookies": ["_g*"], "drop_cookies": ["*t"]}, "_ga=1"),
        ({"keep_cookies": [], "key_cookies": ["id"]}, "id=2"),
        ({"drop_cookies": ["*"], "key_cookies": ["id"]}, "id=2"),
        ({"keep_cookies": []}, None),
    ],
)
def test_the_cookies_that_are_passed_on(settings, expected):
    result = cleaned(request("Cookie: _ga=1;id=2", "cookie: _gat; lang=a=b"), policy(**settings))
    assert result.headers.get(b"cookie") == (expected and expected.encode())
    assert bool(result.fields) == bool(expected)


@pytest.mark.parametrize(
    "cookie",
    [
        "logged_in_x=1",
        "a=b;\tlogged_in_",
        "logged.in.x=1",
        "logged in[x=1",
        "logged+in%5fx=1",
        "%6Cogged%2Ein%20x=1",
        "%20sid=1",
        "sid[a]=1",
        "sid%00a=1",
        "sid =1",
        "a=b;\xc2\xa0sid\xc2\x85=1",
    ],
)
@pytest.mark.parametrize("cleaning", [{}, {"keep_cookies": []}, {"drop_cookies": ["*"]}])
def test_a_bypass_cookie_counts_in_every_spelling_whatever_is_kept(cookie, cleaning):
    under = policy(bypass_cookies=["logged_in_*", "sid"], **cleaning)
    assert refusal(cookie, under) is Refusal.BYPASS_COOKIE


@pytest.mark.parametrize(
    "cookie",
    [
        *("SID=1", "a=b, sid=1", "a=b sid=1", '"sid"=1', "the_plan=a,sid=1"),
        *("the.plan=a", "The_Plan=a", "the_plan =a", "the_plan[0]=a", "a=b the_plan=c"),
        'a="; the_plan=b; c="',
    ],
)
def test_what_some_origin_reads_as_a_bypass_or_key_cookie_is_not_stored(cookie):
    under = policy(bypass_cookies=["sid"], key_cookies=["the_plan"])
    assert refusal(cookie, under) is Refusal.LOOKALIKE_COOKIE


@pytest.mark.parametrize(
    "cookie",
    [
        *("a=sid", "side=1; my_sid=2", "the_plan=the_plan", 'a="b c"'),
        *("session_count=1", "consent=ads,sid,stats", 'seen=["the_plan","x"]', 'a="sid"'),
    ],
)
def test_other_cookies_are_no_obstacle(cookie):
    under = policy(bypass_cookies=["sid", "SESS*"], key_cookies=["the_plan"])
    assert refusal(cookie, under) is None


@pytest.mark.parametrize(
    ("key", "reason"),
    [("bypass_cookies", Refusal.BYPASS_COOKIE), ("no_store_cookies", Refusal.COOKIE)],
)
def test_a_lone_star_is_every_cookie_that_is_neither_dropped_nor_in_the_key(key, reason):
    under = policy(**{key: ["*"]}, drop_cookies=["_ga"], key_cookies=["plan"])
    assert refusal("_ga=1; plan=a;", under) is None
    assert refusal("_ga=1; plugin=a", under) is reason

    under = policy(**{key: ["*"]}, keep_cookies=["plugin"], key_cookies=["plan"])
    assert refusal("_ga=1; plan=a;", under) is None
    assert refusal("_ga=1; plugin=a", under) is reason


def test_without_cleaning_a_lone_star_is_every_cookie():
    under = policy(bypass_cookies=["*"], key_cookies=["session"])
    assert refusal("session=1", under) is Refusal.BYPASS_COOKIE


@pytest.mark.parametrize(
    ("cookie", "line", "stored"),
    [
        ("plan=a", "session=1", True),
        ("plan=a", "plan=a; Path=/", True),
        ("a=b", "plan=deleted; Max-Age=0", True),
        ("plan=a", "plan=b", False),
        ("a=b", "plan=b", False),
        ("plan=a", "plan=a; Max-Age=0", False),
    ],
)
def test_strip_unless_key_refuses_a_change_to_the_key(cookie, line, stored):
    under = policy(set_cookie="strip-unless-key", key_cookies=["plan"])
    assert refusal(cookie, under, f"Set-Cookie: {line}") is (None if stored else Refusal.SET_COOKIE)


GLOBS = st.lists(st.text("ab_*", min_size=1, max_size=4), max_size=2)


@given(st.text("ab_.=; ", min_size=1, max_size=14), GLOBS, st.none() | GLOBS, GLOBS, st.booleans())
def test_one_search_agrees_with_parsing(cookie, bypass, keep, drop, keyed):
    key = ["a"] * keyed
    under = policy(bypass_cookies=bypass, keep_cookies=keep, drop_cookies=drop, key_cookies=key)
    asked = request(f"Cookie: {cookie}")
    raw, left = asked.headers[b"cookie"], cleaned(asked, under).headers.get(b"cookie", b"")

    def named(globs, name):
        return bool(globs and name_pattern(globs).match(name))

    def pairs(field):
        return [pair for pair in parse_cookies(field) if pair[0]]

    assert pairs(left) == [
        (name, value)
        for name, value in pairs(raw)
        if named(key, name) or ((keep is None or named(keep, name)) and not named(drop, name))
    ]
    bypasses = configured_bypass(asked, under) is not None
    assert bool(under.significant_cookies.search(raw)) == (bypasses or bool(left.strip(b"; ")))
    if any(named([glob for glob in bypass if glob != "*"], name) for name, _ in pairs(raw)):
        assert bypasses


@pytest.mark.parametrize(
    ("query", "bypasses"),
    [
        ("a=1&my_preview", True),
        ("my.preview=1", True),
        ("%6Dy+preview[]=1", True),
        ("a=1;my_preview=1", True),
        ("action=view&action=%65dit", True),
        ("a&" * 256 + "my_previews", True),
        ("a&" * 256, False),
        ("action=editor&a=my_preview&my_previews", False),
    ],
)
def test_bypass_query_counts_in_every_spelling_whatever_is_ignored(query, bypasses):
    under = policy(bypass_query=["my_preview", "action=edit"], ignore_query=["*"])
    found = configured_bypass(request(target=f"/?{query}"), under)
    assert found is (Refusal.BYPASS_QUERY if bypasses else None)


RULES = policies(
    ignore_query=["utm_*"],
    rules=[
        {"path": "/w/", "query": ["action=raw", "ids[]"], "grace": 1},
        {"query": ["utm_medium=print"], "grace": 2},
        {"query": ["no_cache"], "bypass": True},
    ],
)


@pytest.mark.parametrize(
    ("target", "grace", "key"),
    [
        ("/w/?action=raw&utm_id=1", 1, "/w/?action=raw"),
        ("/w/?ids%5B%5D=1&ids%5B%5D=2", 1, "/w/?ids%5B%5D=1&ids%5B%5D=2"),
        ("/w/?action=view", 0, "/w/?action=view"),
        ("/?action=raw", 0, "/?action=raw"),
        ("/?utm_medium=print&utm_id=1", 2, "/?utm_medium=print"),
        ("/?utm_medium=mail", 0, "/"),
    ],
)
def test_a_rule_matches_the_query_and_its_key_has_the_same_rule(target, grace, key):
    found = RULES.for_target(target.encode())
    assert (found.grace, found.bypass) == (grace, False)
    assert key_target(target.encode(), found) == key.encode()
    assert RULES.for_target(key.encode()) is found


@pytest.mark.parametrize("target", ["/w/?action=raw&action=edit", "/?no.cache", "/?a;no_cache"])
def test_a_query_that_origins_read_in_two_ways_bypasses(target):
    assert RULES.for_target(target.encode()).bypass
