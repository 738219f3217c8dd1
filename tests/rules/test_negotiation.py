import pytest
from hypothesis import given
from hypothesis import strategies as st

from tenure.rules.negotiation import coding_quality, first_choice, normalise_weights, parse_weights

WEIGHTS = st.dictionaries(st.sampled_from(["gzip", "br", "zstd", "*", "de"]), st.integers(0, 1000))


def spell(members, space=""):
    return ",".join(f"{space}{name};{space}q={q / 1000:g}" for name, q in members).encode()


@given(WEIGHTS, st.randoms())
def test_order_case_and_spaces_do_not_matter(weights, random):
    shuffled = random.sample(list(weights.items()), len(weights))
    other = spell(shuffled, " ").upper()
    assert parse_weights(other) == {name.encode(): q / 1000 for name, q in weights.items()}
    assert normalise_weights(other) == normalise_weights(spell(weights.items()))


@given(st.binary(max_size=200))
def test_any_bytes_give_weights_within_bounds(value):
    assert 0 <= coding_quality(value, b"gzip") <= 1


@pytest.mark.parametrize(
    ("header", "coding", "accepted"),
    [
        ("", "identity", True),
        ("", "gzip", False),
        ("x-gzip", "gzip", True),
        ("gzip;q=0", "gzip", False),
        ("gzip;q=0.000, *", "gzip", False),
        ("gzip;q=lots", "gzip", False),
        ("gzip, gzip;q=0", "gzip", False),
        ("*", "br", True),
        ("gzip", "gzip,br", False),
        ("gzip, identity;q=0", "identity", False),
        ("gzip, *;q=0", "identity", False),
    ],
)
def test_what_a_client_accepts(header, coding, accepted):
    assert (coding_quality(header.encode(), coding.encode()) > 0) is accepted


def test_a_tie_has_no_first_choice():
    assert first_choice(b"fr;q=0.5, DE") == b"de"
    assert first_choice(b"fr, de") is None
    assert first_choice(b"fr;q=0") is None
