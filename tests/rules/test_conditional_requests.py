import pytest
from hypothesis import given
from hypothesis import strategies as st

from tenure.rules.conditional_requests import (
    confirmed_by_304,
    confirmed_by_head,
    freshened,
    not_modified,
    range_applies,
)
from tests.support.messages import NOW, date, request, response

STORED = response('ETag: "a"', f"Last-Modified: {date(-100)}", f"Date: {date()}")
TAGS = st.tuples(st.sampled_from(["", "W/"]), st.text("ab,W/", max_size=3))


@given(st.lists(TAGS, min_size=1, max_size=4), TAGS)
def test_if_none_match_compares_whole_tags_weakly(listed, own):
    header = ", ".join('{}"{}"'.format(*tag) for tag in listed)
    found = not_modified(
        request(f"If-None-Match: {header}"), response('ETag: {}"{}"'.format(*own)), NOW
    )
    assert found is (own[1] in [opaque for _, opaque in listed])


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        (["If-None-Match: *"], True),
        ([f"If-Modified-Since: {date(-100)}"], True),
        ([f"If-Modified-Since: {date(-101)}"], False),
        (["If-Modified-Since: yesterday"], False),
        (['If-None-Match: "b"', f"If-Modified-Since: {date()}"], False),
    ],
)
def test_not_modified(lines, expected):
    assert not_modified(request(*lines), STORED, NOW) is expected


def test_conditions_do_not_apply_to_errors():
    assert not not_modified(request("If-None-Match: *"), response(status=404), NOW)


@pytest.mark.parametrize(
    ("condition", "expected"),
    [('"a"', True), ('W/"a"', False), ('"b"', False), (date(-100), True), (date(-99), False)],
)
def test_if_range_needs_an_exact_strong_validator(condition, expected):
    assert range_applies(request(f"If-Range: {condition}"), STORED, NOW) is expected


def test_a_date_in_the_second_of_the_change_is_weak():
    stored = response(f"Last-Modified: {date()}", f"Date: {date()}")
    assert not range_applies(request(f"If-Range: {date()}"), stored, NOW)


def test_freshening_replaces_all_lines_of_a_field_but_not_what_describes_the_bytes():
    stored = response('ETag: W/"a"', "Content-Encoding: gzip", "Age: 9", "A: 1", "a: 2", "B: 1")
    update = response('ETag: "a"', "Content-Encoding: br", "A: 3", status=304)
    expected = response('ETag: W/"a"', "Content-Encoding: gzip", "B: 1", "A: 3")
    assert freshened(stored, update) == expected


def test_only_an_answer_about_the_same_representation_confirms():
    assert confirmed_by_304(STORED, response('ETag: W/"a"'), NOW)
    assert not confirmed_by_304(STORED, response('ETag: "b"'), NOW)
    assert confirmed_by_head(STORED, 5, response('ETag: "a"'), 5)
    assert not confirmed_by_head(STORED, 5, response('ETag: "a"'), 6)
    assert not confirmed_by_head(STORED, 5, response(f"Last-Modified: {date()}"), 5)
    assert not confirmed_by_head(STORED, 5, response(status=410), None)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("text/javascript", "text/html", "text/javascript"),
        ("text/javascript", "text/html; charset=utf-8", "text/javascript"),
        ("text/javascript", "", "text/javascript"),
        ("text/javascript", "text/javascript; a=b, text/html", "text/javascript"),
        ("text/plain; charset=latin1", "Text/Plain ; charset=utf-8", "Text/Plain ; charset=utf-8"),
        ("video/mp4", 'video/mp4; codecs="a, b"', 'video/mp4; codecs="a, b"'),
        (
            "multipart/mixed; boundary=a",
            "multipart/mixed; boundary=b",
            "multipart/mixed; boundary=a",
        ),
    ],
)
def test_freshening_changes_the_parameters_of_a_type_but_not_the_type(old, new, expected):
    result = freshened(response(f"Content-Type: {old}"), response(f"Content-Type: {new}"))
    assert result == response(f"Content-Type: {expected}")


@pytest.mark.parametrize("name", ["Content-Type", "Content-Digest", "Repr-Digest", "Digest"])
def test_freshening_adds_no_description_of_the_bytes(name):
    assert freshened(response("A: 1"), response(f"{name}: x/y")) == response("A: 1")


@pytest.mark.parametrize(("offset", "expected"), [(-101, False), (-100, True), (0, True)])
def test_a_304_about_an_older_file_confirms_nothing(offset, expected):
    assert confirmed_by_304(STORED, response(f"Last-Modified: {date(offset)}"), NOW) is expected
