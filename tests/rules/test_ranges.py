from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tenure.rules.ranges import MOST_RANGES, Span, parse_content_range, parse_range, resolve

NUMBERS = st.integers(0, 40)
SPECS = st.one_of(
    st.tuples(NUMBERS, NUMBERS).map(sorted),
    st.tuples(NUMBERS, st.none()),
    st.tuples(st.none(), NUMBERS),
)


def positions(first, last, length):
    everything = range(length)
    if first is None:
        return everything[-last:] if last else ()
    return everything[first : None if last is None else last + 1]


@given(st.lists(SPECS, min_size=1, max_size=5), NUMBERS)
def test_spans_hold_each_wanted_byte_once_and_in_order(specs, length):
    members = ["-".join("" if end is None else str(end) for end in spec) for spec in specs]
    spans = resolve(parse_range(f"Bytes={' , '.join(members)}".encode()), length)
    wanted = {position for spec in specs for position in positions(*spec, length)}
    assert [position for span in spans for position in range(*span)] == sorted(wanted)
    assert all(one.stop < other.start for one, other in pairwise(spans))


@given(st.text("0129-, +x", max_size=30), NUMBERS)
def test_any_text_stays_within_the_body(text, length):
    spans = resolve(parse_range(b"bytes=" + text.encode()), length)
    assert all(0 <= span.start < span.stop <= length for span in spans)


@pytest.mark.parametrize(
    "value",
    [
        "",
        "bytes=",
        "bytes=-",
        "bytes=5-4",
        "bytes=0-1,x",
        "lines=0-1",
        "bytes=" + "0-1," * MOST_RANGES,
    ],
)
def test_an_invalid_or_excessive_header_is_ignored(value):
    assert parse_range(value.encode()) == []


@given(NUMBERS, st.integers(1, 40), NUMBERS)
def test_content_range_round_trips(start, size, rest):
    span, length = Span(start, start + size), start + size + rest
    assert parse_content_range(span.content_range(length)) == (span, length)
    assert parse_content_range(span.content_range(span.stop - 1)) is None
