import pytest

from tenure.config.errors import ConfigError
from tenure.config.loading import load_settings


def load(url):
    return load_settings(flags={"origin": ["http://127.0.0.1:9"], "redis": url}, variables={})


@pytest.mark.parametrize(
    "url",
    [
        "redis://127.0.0.1?pasword=4242",
        "redis://127.0.0.1?db=a",
        "redis://127.0.0.1?decode_responses=1",
        "redis://127.0.0.1?ssl_cert_reqs=none",
        "redis://user:4242#a@127.0.0.1",
    ],
)
def test_an_option_that_would_break_the_client_is_refused_without_being_shown(url):
    with pytest.raises(ConfigError, match="not supported") as refusal:
        load(url)
    assert "4242" not in str(refusal.value)


@pytest.mark.parametrize(
    ("start", "options"),
    [("unix:///redis.sock", "db=1&password=a%26"), ("rediss://127.0.0.1", "ssl_cert_reqs=none")],
)
def test_usual_options_are_taken_and_left_out_of_logs(start, options):
    assert load(f"{start}?{options}").redis.location == start
