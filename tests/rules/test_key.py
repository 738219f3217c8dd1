import pytest

from tenure.rules.key import cache_url
from tenure.rules.policy import Policy, name_pattern

IGNORING = Policy(ignore_query=name_pattern(["utm_*", "ids[]"]))


@pytest.mark.parametrize(
    ("policy", "target", "expected"),
    [
        (Policy(), "/%7Ea//b?z=1&&a", "/%7Ea//b?z=1&&a"),
        (Policy(sort_query=True), "/?z=2&a=1&z=1", "/?a=1&z=2&z=1"),
        (IGNORING, "/?utm_source=x&page=2&my_utm_a", "/?page=2&my_utm_a"),
        (IGNORING, "/?ids[]=1&utm_", "/"),
        (IGNORING, "/?utm_a=1;page=2", "/?utm_a=1;page=2"),
    ],
)
def test_cache_url(policy, target, expected):
    assert cache_url(b"Site.test", target.encode(), policy) == b"site.test" + expected.encode()
