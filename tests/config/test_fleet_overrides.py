import pytest
from hypothesis import given
from hypothesis import strategies as st

from tenure.config import contradictions, fleet_overrides
from tenure.config.fleet_overrides import FleetOverride
from tenure.config.settings import Settings

SETTINGS = Settings.model_validate(
    {
        "classes": {"gold": {"utility": "beta-fair", "beta": 2}},
        "publishers": {"a": {"min_share": 0.5}, "b": {"budget": 1}, "c": {}},
    }
)
CHANGES = st.lists(
    st.builds(
        FleetOverride,
        st.sampled_from(["publishers", "classes", "later"]),
        st.sampled_from(["a", "b", "c", "gold"]),
        st.sampled_from(["min_share", "budget", "class", "weight", "utility"]),
        st.sampled_from([None, 0.1, 0.5, 1.0, "60%", "gold", "lru"]),
        st.sampled_from([1.0, 2.0]),
        taken_back=st.booleans(),
    )
)


def overlay(*rows):
    changes = [FleetOverride(*row, time) for time, row in enumerate(rows)]
    return fleet_overrides.lay_over(SETTINGS, fleet_overrides.merged({}, changes))


@given(CHANGES)
def test_copies_agree_in_whatever_order_they_hear_of_changes(changes):
    assert fleet_overrides.decode(
        fleet_overrides.encode(fleet_overrides.merged({}, changes))
    ) == fleet_overrides.merged({}, changes[::-1])


@given(CHANGES)
def test_no_overrides_make_a_contradiction(changes):
    result = fleet_overrides.lay_over(SETTINGS, fleet_overrides.merged({}, changes)).settings
    assert not list(contradictions.in_sharing(result, result.classes))


def test_of_floors_that_do_not_fit_together_the_latest_gives_way():
    result = overlay(("publishers", "c", "min_share", 0.3), ("publishers", "b", "min_share", 0.3))
    assert list(result.ignored) == [("publishers", "b")]
    assert result.settings.publishers["c"].min_share == 0.3


def test_another_utility_does_not_inherit_the_files_beta():
    gold = overlay(("classes", "gold", "utility", "lru")).settings.classes["gold"]
    assert (gold.utility, gold.beta) == ("lru", None)


def test_the_first_format_can_be_read():
    data = b"""{"version": 1, "overrides": [{"section": "publishers", "name": "c",
        "key": "max_share", "value": "40%", "time": 1.5, "by": "127.0.0.1"}]}"""
    assert (
        fleet_overrides.lay_over(SETTINGS, fleet_overrides.decode(data))
        .settings.publishers["c"]
        .max_share
        == 0.4
    )


@pytest.mark.parametrize("data", [b"", b"[]", b"\xff", b'{"version": 1}', b'{"a":' + b"[" * 10**5])
def test_unreadable_overrides_are_refused(data):
    with pytest.raises(ValueError, match=r"."):
        fleet_overrides.decode(data)
