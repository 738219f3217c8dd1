import pytest

from tenure.config.settings import Settings
from tenure.simulation.publishers import identifier
from tenure.simulation.traces.problems import Reason, SkippedLineError

CACHING = {"ignore_query": ["utm_*"], "rules": [{"path": "/cart", "bypass": True}]}
PUBLISHERS = {
    "news": {"hosts": ["news.example"], "caching": CACHING},
    "blog": {"hosts": ["*.blog.example"]},
    "files": {"hosts": ["news.example"], "paths": ["/files"]},
}


def identify(line, publishers=PUBLISHERS):
    return identifier(Settings.model_validate({"publishers": publishers}))(*line)


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        (("", "news.example", "/a?utm_source=x&p=1"), ("news", "/a?p=1")),
        (("", "me.blog.example", "/a?utm_source=x"), ("blog", "/a?utm_source=x")),
        (("", "news.example", "/files/a"), ("files", "/files/a")),
        (("Blog", "", "7"), ("blog", "7")),
        (("blog", "news.example", "/a"), ("news", "/a")),
        (("me.blog.example", "", "7"), ("blog", "7")),
        (("stranger", "", "7"), ("stranger", "7")),
        (("", "", "/files/a"), ("files", "/files/a")),
        (("", "", "/whose"), ("default", "/whose")),
    ],
)
def test_a_line_goes_where_the_proxy_would_send_it(line, expected):
    assert identify(line) == expected


def test_a_logged_name_counts_before_a_publisher_for_any_host():
    publishers = {"a": {}, "b": {}}
    assert identify(("b", "x.example", "/"), publishers) == ("b", "/")
    assert identify(("default", "x.example", "/"), {"a": {}}) == ("a", "/")


def test_the_only_publisher_takes_a_log_with_no_hosts():
    assert identify(("", "", "/a"), {"news": PUBLISHERS["news"]}) == ("news", "/a")


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        (("", "other.example", "/"), Reason.NO_PUBLISHER),
        (("", "news.example", "/cart/1"), Reason.BYPASSED),
    ],
)
def test_what_the_proxy_would_not_cache_is_skipped(line, reason):
    with pytest.raises(SkippedLineError) as skip:
        identify(line)
    assert skip.value.reason is reason
