import pytest
from pydantic import ValidationError

from tenure import Utility
from tenure.config.control import CacheSettings, ClassSettings, Guarantees
from tests.support.control import plan


class Convex(Utility):
    def value(self, hit, rate):
        return hit * hit

    def marginal(self, hit, rate):
        return 2 * hit


@pytest.mark.parametrize(
    ("section", "keys", "advice"),
    [
        (CacheSettings, {"utility": "frecancy"}, "did you mean frecency"),
        (CacheSettings, {"utility": "beta-fair"}, "needs beta"),
        (CacheSettings, {"utility": "lru", "beta": 2}, "only applies to"),
        (CacheSettings, {"utility": "beta-fair", "beta": "nan"}, "greater than or equal"),
        (ClassSettings, {"utility": "lru", "weighting": "rate"}, "weighting needs"),
        (ClassSettings, {"utility": "no_such_module:Name"}, "cannot load"),
        (ClassSettings, {"utility": "math:pi"}, "tenure.Utility"),
        (ClassSettings, {"utility": "tests.config.test_control:Convex"}, "not concave"),
        (Guarantees, {"min_share": "60%", "max_share": "50%"}, "above max_share"),
        (Guarantees, {"budget": 1, "target_hit_ratio": 0.5}, "keep one"),
    ],
)
def test_a_mistake_is_explained(section, keys, advice):
    with pytest.raises(ValidationError, match=advice):
        section.model_validate(keys)


@pytest.mark.parametrize(
    ("keys", "limit"),
    [
        ({"capacity": "4MiB"}, 2**20),
        ({"capacity": "1TiB"}, 2**30),
        ({"capacity": "10objects"}, 64 * 2**20),
        ({"capacity": "4MiB", "max_object_size": "1GiB"}, 4 * 2**20),
    ],
)
def test_the_object_size_limit(keys, limit):
    assert CacheSettings.model_validate(keys).object_size_limit == limit


def test_a_class_that_names_no_utility_takes_the_caches():
    classes = plan(utility="beta-fair", beta=2, classes={"gold": {"weight": 4}}).classes
    assert classes["gold"].unit == classes["default"].unit
    assert (classes["gold"].utility.beta, classes["gold"].weight) == (2, 4)
