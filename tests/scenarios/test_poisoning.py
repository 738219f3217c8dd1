"""No way of writing a request lets one client choose what others are served."""

import pytest

from tests.support.client import fetch
from tests.support.origin import Origin, reply
from tests.support.site import FRESH

RULES = {
    "bypass_cookies": ["session"],
    "rules": [
        {"path": "/checkout/", "bypass": True},
        {"path": "/static/", "forced_freshness": "1d", "bypass_cookies": []},
        {"path": "*.css", "forced_freshness": "1d", "bypass_cookies": []},
    ],
}


def as_cgi_reads(name, headers):
    """An origin that sends back a header, and cannot tell `_` from `-` in its name."""

    def answer(request):
        folded = {key.replace("_", "-"): value for key, value in request.headers.items()}
        return reply(folded.get(name, "plain").encode(), headers)

    return answer


@pytest.mark.parametrize(
    ("name", "vary", "caching"),
    [
        ("x-plan", {"Vary": "X-Plan"}, {}),
        ("x-plan", {}, {"key_headers": ["X-Plan"]}),
        ("x-plan", {}, {"bypass_headers": ["X-Plan"]}),
        ("accept-language", {"Vary": "Accept-Language"}, {}),
    ],
)
async def test_a_lookalike_of_a_header_in_the_key_stores_nothing(start_site, name, vary, caching):
    site = await start_site(caching=caching)
    site.origin.on("/", as_cgi_reads(name, FRESH | vary))

    assert (await site.warm("/", {name.replace("-", "_"): "odd"})).body == b"odd"
    assert (await site.warm("/", {"X_Other": "1"})).body == b"plain"
    assert (await site.get()).body == b"plain"
    assert (site.refusals, site.fetches) == ({"lookalike_header": 1}, 2)


@pytest.mark.parametrize(
    "target",
    [
        "/account/..%2fstatic/a",
        "/account/..%5Cstatic/a",
        "/account/%2e%2e/static/a",
        "/account/../static/a",
        "/static/..;/account",
        "/account;a.css",
        "/account%3fa.css",
        "/account%00.css",
    ],
)
async def test_a_personal_page_cannot_be_passed_off_as_a_static_file(start_site, target):
    async with Origin(lambda request: reply(request.headers["cookie"].encode())) as origin:
        site = await start_site(caching=RULES, origin=origin)
        await site.warm(target, {"Cookie": "session=ann"})

        assert (await site.get(target, {"Cookie": "a=b"})).body == b"a=b"


@pytest.mark.parametrize(
    ("target", "stored"),
    [
        ("/%63heckout/a", False),
        ("//a/../checkout/a", False),
        ("/checkout/../a", False),
        ("/checkout;a/b", False),
        ("/checkout;a/..%2fb", False),
        ("/static/a;b/c%2Fd/./e?/../..", True),
        ("/a;b", True),
    ],
)
async def test_a_bypass_holds_however_the_origin_reads_the_path(start_site, target, stored):
    async with Origin(reply(b"page", FRESH)) as origin:
        site = await start_site(caching=RULES, origin=origin)
        await site.warm(target)

        assert bool(site.proxy.stored()) is stored
        assert origin.requests[0].target == target


@pytest.mark.parametrize(
    ("target", "status"),
    [
        ("/public/a%2Fb;c", 200),
        ("/a/../public/b", 200),
        ("/public/../admin", 404),
        ("/public/..;/admin", 400),
        ("/admin/..%2Fpublic/a", 400),
        ("/admin/..\\public/a", 400),
    ],
)
async def test_no_spelling_leads_out_of_a_publishers_paths(start_proxy, target, status):
    async with Origin(reply(b"page")) as origin:
        publisher = {"origins": [origin.url], "paths": ["/public"]}
        proxy = await start_proxy({"publishers": {"site": publisher}})

        assert (await fetch(proxy.port, target)).status == status
        assert len(origin.requests) == (status == 200)
