import pytest
from pydantic import ValidationError

from tenure.config.caching import CachingSettings

POLICIES = CachingSettings.model_validate(
    {
        "grace": "30s",
        "default_freshness": "1m",
        "rules": [
            {"path": "/admin/", "bypass": True},
            {"path": "*.css", "forced_freshness": "1h", "default_freshness": None},
            {"path": "/café", "grace": "1s"},
        ],
    }
).policies()


def test_a_rule_changes_only_the_keys_that_it_names():
    policy = POLICIES.for_target(b"/theme/site.css?v=2")
    assert (policy.forced_freshness, policy.default_freshness, policy.grace) == (3600, None, 30)
    assert POLICIES.for_target(b"/page?style=a.css") is POLICIES.default
    assert POLICIES.for_target(b"/caf%C3%A9s").grace == 1


@pytest.mark.parametrize("target", ["/admin/a.css", "//admin/", "/x/../%61dmin/a", "/admin%2Fa"])
def test_the_first_rule_that_matches_wins_however_the_path_is_spelled(target):
    assert POLICIES.for_target(target.encode()).bypass


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"set_headers": {"X-A": "1\r\nX-B: 2"}}, "line break"),
        ({"set_headers": {"X-A:": "1"}}, "not a valid name"),
        ({"remove_headers": ["Content-Encoding"]}, "how to read the body"),
        ({"rules": [{"path": "static"}]}, "prefix such as"),
    ],
)
def test_mistakes_are_named(settings, message):
    with pytest.raises(ValidationError, match=message):
        CachingSettings.model_validate(settings)
