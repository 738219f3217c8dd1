import pytest

from tenure.config.origin import OriginUrl, ProxySettings


@pytest.mark.parametrize(
    ("text", "host", "port", "shown"),
    [
        ("http://127.0.0.1:9000/", "127.0.0.1", 9000, "http://127.0.0.1:9000"),
        ("HTTPS://Origin.example", "origin.example", 443, "https://origin.example"),
        ("http://[::1]", "::1", 80, "http://[::1]"),
        ("https://my_app:80", "my_app", 80, "https://my_app:80"),
    ],
)
def test_origin_urls(text, host, port, shown):
    url = OriginUrl.parse(text)
    assert (url.host, url.port, str(url)) == (host, port, shown)


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("localhost:9000", "begins with http://"),
        ("http://user:secret@a.example", "no user name or password"),
        ("http://a.example/secret", "no path"),
        ("http://a.example:99999", "host or port"),
        ("http://a..example", "host or port"),
        ("http://", "host or port"),
        ("http://a.example:0", "port 0"),
    ],
)
def test_a_bad_origin_url_is_explained_and_not_repeated(text, problem):
    with pytest.raises(ValueError, match=problem) as caught:
        OriginUrl.parse(text)
    assert "secret" not in str(caught.value)


@pytest.mark.parametrize(
    ("settings", "problem"),
    [
        ({"host": "a.example\r\nB: c"}, "not a host"),
        ({"health": {"path": "up"}}, "not a path"),
        ({"tls": {"server_name": "a.example:443"}}, "not a host name"),
        ({"tls": {"ca": "absent.pem"}}, "cannot read absent.pem"),
        ({"tls": {"ca": __file__}}, "holds no certificate"),
    ],
)
def test_bad_proxy_settings_are_explained(settings, problem):
    with pytest.raises(ValueError, match=problem):
        ProxySettings.model_validate(settings)
