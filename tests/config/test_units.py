import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tenure.config.units import (
    Address,
    Capacity,
    format_duration,
    parse_duration,
    parse_network,
    parse_ratio,
    parse_size,
)

PARSERS = (parse_size, parse_duration, parse_ratio, parse_network, Capacity.parse, Address.parse)


@pytest.mark.parametrize(
    ("parse", "text", "value"),
    [
        (parse_size, "1048576", 2**20),
        (parse_size, 0, 0),
        (parse_size, "512MiB", 2**29),
        (parse_size, "2GB", 2 * 10**9),
        (parse_size, " 1.5 gib ", 3 * 2**29),
        (parse_size, "256m", 2**28),
        (parse_size, "1Gi", 2**30),
        (parse_duration, "30s", 30),
        (parse_duration, "250ms", 0.25),
        (parse_duration, "1h 30m", 5400),
        (parse_duration, "2.5", 2.5),
        (parse_ratio, "40%", 0.4),
        (parse_ratio, "40 %", 0.4),
        (parse_ratio, 0.4, 0.4),
        (Capacity.parse, "1000objects", Capacity(1000, in_objects=True)),
        (Capacity.parse, "1 object", Capacity(1, in_objects=True)),
        (Capacity.parse, "1KiB", Capacity(1024)),
        (Address.parse, "[::1]:80", Address("::1", 80)),
        (Address.parse, "localhost:0", Address("localhost", 0)),
    ],
)
def test_reads_what_people_write(parse, text, value):
    assert parse(text) == value


@pytest.mark.parametrize(
    ("parse", "texts"),
    [
        (parse_size, ["", "-1", "1.5", "1,5GB", "1XB", "nan", "inf", True, None, "9" * 19 + "TB"]),
        (parse_duration, ["", "-1s", "1h30", "5 minutes", "s", "inf", [1]]),
        (parse_ratio, ["%", "-1%", "0,4", "nan%", "half"]),
        (parse_network, ["localhost", "10.0.0.0/33", "1"]),
        (Capacity.parse, ["0", "0objects", "1.5objects", "lots"]),
        (Address.parse, ["8080", ":8080", "a", "a:65536", "::1:80", "1.2.3:80", "http://a:80"]),
    ],
)
def test_refuses_the_rest_with_advice(parse, texts):
    for text in texts:
        with pytest.raises(ValueError, match="; write"):
            parse(text)


@given(st.text("0123456789.eE_-+ %:[]/msihdGBkobject²٣") | st.text() | st.floats() | st.integers())
def test_any_input_is_read_or_refused(value):
    for parse in PARSERS:
        with contextlib.suppress(ValueError):
            assert parse(value) is not None


@given(st.integers(1, 2**49), st.booleans())
def test_a_capacity_reads_back_as_written(amount, in_objects):
    capacity = Capacity(amount, in_objects)
    assert Capacity.parse(str(capacity)) == capacity


@pytest.mark.parametrize("text", ["0s", "250ms", "90s", "5m", "2h", "30d"])
def test_a_duration_is_written_in_its_largest_whole_unit(text):
    assert format_duration(parse_duration(text)) == text
