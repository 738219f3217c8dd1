from datetime import UTC, datetime
from email.utils import formatdate

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tenure.rules.dates import parse_date
from tests.support.messages import NOW

YEAR = 365 * 86_400


@given(st.integers(0, 253_402_300_799), st.sampled_from([str, str.upper, str.lower]))
def test_the_preferred_format_round_trips_in_any_case(moment, spell):
    assert parse_date(spell(formatdate(moment, usegmt=True)).encode(), NOW) == moment


@given(st.integers(int(NOW) - 48 * YEAR, int(NOW) + 49 * YEAR))
def test_the_obsolete_formats_round_trip(moment):
    when = datetime.fromtimestamp(moment, UTC)
    assert parse_date(f"{when:%A, %d-%b-%y %H:%M:%S} GMT".encode(), NOW) == moment
    assert parse_date(when.ctime().encode(), NOW) == moment


def test_a_two_digit_year_over_fifty_years_ahead_is_in_the_past():
    assert parse_date(b"Sunday, 06-Nov-94 08:49:37 GMT", NOW) == 784_111_777


@pytest.mark.parametrize(
    "value",
    [
        "",
        "0",
        "-1",
        "Mon, 03 Mar 2031 10:00:00 UTC",
        "Mon, 03 Mar 2031 10:00:00 +0000",
        "Mon, 03 Mar 31 10:00:00 GMT",
        "Mon, 03-Mar-2031 10:00:00 GMT",
        "Mon, 3 Mar 2031 10:00:00 GMT",
        "Mon, 31 Feb 2031 10:00:00 GMT",
        "Mon, 03 Mar 2031 24:00:00 GMT",
        "Mon, 03 Mar 0000 10:00:00 GMT",
        "Mon, 03 Mar 2031 10:00:00 GMT, Mon, 03 Mar 2031 10:00:00 GMT",
    ],
)
def test_near_misses_are_not_dates(value):
    assert parse_date(value.encode(), NOW) is None


@given(st.integers(0, 28), st.binary(max_size=3))
def test_a_damaged_date_is_a_number_or_nothing(position, noise):
    good = b"Mon, 03 Mar 2031 10:00:00 GMT"
    parsed = parse_date(good[:position] + noise + good[position + 1 :], NOW)
    assert parsed is None or parsed == int(parsed)
