import pytest

from tenure.rules.canonical import Redirects
from tenure.rules.locations import LocationRewriter
from tenure.rules.messages import Request, Response


def request(url, method="GET"):
    scheme, _, rest = url.partition("://")
    host, slash, target = rest.partition("/")
    parts = (method, slash + target, host, scheme)
    method, target, host, scheme = (each.encode() for each in parts)
    return Request(method, target, [], {}, host, scheme=scheme)


def rewritten(url, fields, *, origin=b"http", method="GET"):
    rewriter = LocationRewriter(b"App.internal", origin, b"10.0.0.5:9000")
    response = Response(
        302, b"", [(name.encode(), value.encode()) for name, value in fields.items()]
    )
    return rewriter.rewritten(request(url, method), response).fields[0][1].decode()


@pytest.mark.parametrize(
    ("location", "wanted"),
    [
        ("http://app.internal/b?c#d", "https://site.example:8443/b?c#d"),
        ("HTTPS://APP.internal:443", "https://site.example:8443"),
        ("//app.internal:9000/b", "https://site.example:8443/b"),
        ("http://10.0.0.5:9000/b", "https://site.example:8443/b"),
        ("/b", None),
        ("http://app.internal:7000/b", None),
        ("http://app.internal.other.example/", None),
        ("http://app.internal@other.example/", None),
        ("https://login.example/?next=http://app.internal/", None),
    ],
)
def test_only_the_origins_own_name_is_replaced(location, wanted):
    assert rewritten("https://site.example:8443/a", {"Location": location}) == (wanted or location)


def test_other_fields_with_urls_are_rewritten():
    url = "http://site.example/a"
    assert rewritten(url, {"Content-Location": "http://app.internal/a"}) == url
    assert rewritten(url, {"Refresh": "5; URL='http://app.internal/a'"}) == f"5; URL='{url}'"
    assert rewritten(url, {"Refresh": "5"}) == "5"


def test_a_rewritten_redirect_never_loops():
    url, own = "http://site.example/a", {"Location": "http://app.internal/a"}
    assert rewritten(url, own) == "http://app.internal/a"
    assert rewritten(url, own, method="POST") == url
    assert rewritten(url, own | {"Set-Cookie": "a=b"}) == url
    for origin in (b"http", b"https"):
        secure = {"Location": "https://app.internal/a"}
        assert rewritten(url, secure, origin=origin) == "https://site.example/a"
    assert rewritten(url, {"Location": "https://app.internal/a/"}, origin=b"https") == url + "/"


@pytest.mark.parametrize(
    ("url", "https_port", "wanted"),
    [
        ("http://site.example/a?b", None, "https://site.example/a?b"),
        ("http://www.site.example:80/", None, "https://site.example/"),
        ("http://site.example:8080/", None, "https://site.example:8443/"),
        ("http://site.example:8080/", 443, "https://site.example/"),
        ("http://[::1]/", 444, "https://site.example:444/"),
        ("https://www.site.example:9443/", 444, "https://site.example:9443/"),
        (
            "http://site.example//other.example/é",
            None,
            "https://site.example//other.example/%C3%A9",
        ),
        ("https://site.example:9443/", None, None),
        ("http://www.site.example/.well-known/acme-challenge/a-B_1", None, None),
    ],
)
def test_one_redirect_reaches_the_canonical_url(url, https_port, wanted):
    redirects = Redirects(True, b"site.example", https_port, 8443)
    assert redirects.location(request(url)) == (wanted and wanted.encode())
    assert wanted is None or redirects.location(request(wanted)) is None
