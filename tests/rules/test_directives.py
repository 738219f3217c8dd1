import http_sf
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tenure.rules.directives import (
    MOST_SECONDS,
    NO_DIRECTIVES,
    RequestDirectives,
    ResponseDirectives,
    parse_directives,
    parse_seconds,
    request_directives,
    response_directives,
)
from tests.support.messages import request, response

TOKENS = st.text("abcXYZ019-_", min_size=1, max_size=8)
TEXT = st.text('ab ,;="\\max-age1', max_size=12)
FLAGS = ["no-store", "no-cache", "private", "public", "must-revalidate", "immutable"]


def quoted(text):
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


def of(*lines):
    return response_directives(response(*lines).headers)


@given(st.lists(st.tuples(TOKENS, st.none() | TEXT)), st.sampled_from([",", ", ", " ,\t, "]))
def test_any_list_of_directives_round_trips(members, comma):
    text = comma.join(
        name if value is None else f"{name}={quoted(value)}" for name, value in members
    )
    assert list(parse_directives(text.encode())) == [
        (name.lower().encode(), None if value is None else value.encode())
        for name, value in members
    ]


@given(st.text('ab ,;="\\=1', max_size=20), st.sampled_from(["no-store", "private"]))
def test_no_malformed_text_before_it_hides_a_ban_on_storing(noise, ban):
    directives = of(f"Cache-Control: {noise}", f"Cache-Control: {ban}")
    assert directives.no_store or directives.private


@given(st.binary(max_size=40), st.binary(max_size=40))
def test_any_bytes_give_lifetimes_within_bounds(general, targeted):
    headers = {b"cache-control": b"max-age=" + general, b"cdn-cache-control": targeted}
    assert 0 <= (response_directives(headers).max_age or 0) <= MOST_SECONDS
    assert 0 <= (request_directives(headers, True).max_age or 0) <= MOST_SECONDS


@given(st.integers(0, 10**30), st.integers(0, 20))
def test_seconds_saturate_and_may_have_leading_zeros(number, zeros):
    assert parse_seconds(b"0" * zeros + b"%d" % number) == min(number, MOST_SECONDS)


@given(st.sets(st.sampled_from(FLAGS)), st.integers(0, 10**14))
def test_a_structured_field_means_what_cache_control_would(flags, seconds):
    members = {"max-age": (seconds, {"ignored": 1})} | dict.fromkeys(flags, True)
    targeted = of(f"CDN-Cache-Control: {http_sf.ser(members)}", "Cache-Control: proxy-revalidate")
    general = of(f"Cache-Control: max-age={seconds}, {', '.join(flags)}")
    assert targeted.targeted
    names = set(ResponseDirectives.__slots__) - {"targeted"}
    assert all(getattr(targeted, name) == getattr(general, name) for name in names)


@pytest.mark.parametrize("value", ["", "max-age=9, !", 'max-age="9"', "max-age=-9", "max-age=1.5"])
def test_an_invalid_targeted_field_is_ignored(value):
    assert of(f"CDN-Cache-Control: {value}", "Cache-Control: max-age=3") == ResponseDirectives(3)


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ("max-age=5, max-age=9", ResponseDirectives(max_age=5)),
        ('MAX-AGE="5"', ResponseDirectives(max_age=5)),
        ("max-age=-5", ResponseDirectives(max_age=0)),
        ("max-age = 5", ResponseDirectives(max_age=0)),
        ('note="no-store, max-age=5"', ResponseDirectives()),
        ("max-age=5; private", ResponseDirectives(max_age=5, private=True)),
        ('private="A, B"', ResponseDirectives(withheld=frozenset({b"a", b"b"}))),
        ('private="A", private', ResponseDirectives(private=True, withheld=frozenset({b"a"}))),
        ("private=true", ResponseDirectives(private=True)),
        ('no-cache=""', ResponseDirectives(no_cache=True)),
    ],
)
def test_response_directives(value, expected):
    assert of(f"Cache-Control: {value}") == expected


def test_pragma_counts_only_without_cache_control():
    assert request_directives(request("Pragma: no-cache").headers, True).no_cache
    both = request("Pragma: no-cache", "Cache-Control: max-stale")
    assert request_directives(both.headers, True) == RequestDirectives(max_stale=MOST_SECONDS)
    assert request_directives(request("Pragma: other").headers, True) is NO_DIRECTIVES


def test_a_publisher_can_ignore_only_the_directives_that_cost_its_origin():
    line = "Cache-Control: no-cache, no-store, max-age=0, min-fresh=5, max-stale=7, only-if-cached"
    directives = request_directives(request(line).headers, obey_no_cache=False)
    assert directives == RequestDirectives(max_stale=7, only_if_cached=True)
