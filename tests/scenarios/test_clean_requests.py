"""What the origin sees of analytics cookies, campaign links and Surrogate-Capability."""

import pytest

from tenure.cache.hot import tier
from tests.support.origin import Barrier, reply
from tests.support.site import FRESH, TAGGED, serving
from tests.support.waiting import eventually

CLEAN = {"ignore_query": ["$tracking"], "drop_cookies": ["$tracking"], "bypass_cookies": ["sid"]}
BY_COOKIE = {**FRESH, "Vary": "Cookie"}


def echo(headers=FRESH):
    return lambda asked: reply(f"{asked.target} {asked.headers.get('cookie')}".encode(), headers)


def redirect(location, status=301):
    return reply(b"", {**FRESH, "Location": location}, status=status)


def targets(site):
    return [each.target for each in site.origin.requests]


@pytest.mark.parametrize("cleaning", [{}, {"drop_cookies": [], "keep_cookies": ["lang"]}])
async def test_forty_visitors_with_their_own_cookies_and_links_share_one_copy(start_site, cleaning):
    site = await start_site(caching=CLEAN | cleaning)
    site.origin.on("/", echo(BY_COOKIE))
    for visitor in range(40):
        response = await site.get(f"/?fbclid={visitor}&", {"Cookie": f"_ga={visitor}; _gid=1"})
        assert response.body == b"/ None"

    assert (await site.get("/", {"Cookie": "_ga=1; lang=fr"})).body == b"/ lang=fr"
    assert site.fetches == 2


async def test_a_crowd_with_different_links_shares_one_fetch(start_site):
    site, barrier = await start_site(caching=CLEAN), Barrier()
    site.origin.on("/", [barrier, reply(b"page", BY_COOKIE)])
    crowds = [site.crowd(1, f"/?gclid={n}", {"Cookie": f"_hjSession={n}"}) for n in range(10)]
    await site.waiting(9)
    barrier.open()
    assert [(await each)[0].body for each in crowds] == [b"page"] * 10
    assert targets(site) == ["/"]


@pytest.mark.parametrize(
    ("method", "target", "cookie"),
    [
        ("POST", "/?b&gclid=1&&a", "_ga=1"),
        ("GET", "/?b&gclid=1&&a", "_ga=1;sid=2"),
        ("GET", "/?gclid=1&preview", "_ga=1"),
        ("GET", "/admin?gclid=1", "_ga=1"),
    ],
)
async def test_a_bypass_reaches_the_origin_as_it_was_sent(start_site, method, target, cookie):
    bypasses = {"bypass_query": ["preview"], "rules": [{"path": "/admin", "bypass": True}]}
    site = await start_site(caching=CLEAN | bypasses | {"keep_cookies": [], "sort_query": True})
    site.origin.on(target.partition("?")[0], echo())
    response = await site.get(target, {"Cookie": cookie}, method=method)
    await site.settle()

    assert response.body.decode() == f"{target} {cookie}"
    assert site.proxy.stored() == []


async def test_refreshes_revalidations_and_ranges_ask_for_the_key(start_site):
    site = await start_site(caching=CLEAN | {"grace": "1m"})
    site.origin.on("/", serving(b"x" * 100, TAGGED))
    for seconds, method, headers in [
        (0, "HEAD", {}),
        (0, "GET", {"Range": "bytes=5000000-"}),
        (0, "GET", {}),
        (70, "HEAD", {}),
        (200, "GET", {}),
    ]:
        await site.age(seconds)
        await site.get("/?utm_id=1&a=1", {"Cookie": "_ga=1", **headers}, method=method)

    assert site.asked("if-none-match").count('"v1"') == 2
    assert (set(targets(site)), set(site.asked("cookie"))) == ({"/?a=1"}, {None})


async def test_an_uncacheable_page_is_asked_for_once_and_always_in_the_same_way(start_site):
    site = await start_site(caching=CLEAN)
    site.origin.on("/confirm", echo({"Cache-Control": "private"}))
    for _ in range(3):
        await site.get("/confirm?token=1&utm_source=mail")
    assert targets(site) == ["/confirm?token=1"] * 3


async def test_an_origin_that_tidies_queries_causes_no_loop(start_site):
    site = await start_site(caching={"ignore_query": ["utm_*"]})
    site.origin.on("/", lambda asked: redirect("/?utm_a=1") if "&" in asked.target else reply())
    assert (await site.warm("/?utm_a=1&")).status == 200
    assert (await site.get("/")).status == 200


@pytest.mark.parametrize(
    ("caching", "first", "wanted"),
    [
        ({"ignore_query": ["utm_*"]}, "/", "/?utm_source=direct"),
        ({"ignore_query": ["utm_*"]}, "/", "/?"),
        ({"sort_query": True}, "/?a=1&b=2", "/?b=2&a=1"),
    ],
)
@pytest.mark.parametrize("start", ["", "http://Site.example:80"])
async def test_an_origin_that_insists_on_its_query_gets_it(
    start_site, caching, first, wanted, start
):
    site = await start_site(caching=caching)
    page = reply(b"page", FRESH)
    site.origin.on("/", lambda asked: page if asked.target == wanted else redirect(start + wanted))
    for _ in range(2):
        assert (await site.warm(first)).headers["location"] == start + wanted
        assert (await site.warm(wanted)).body == b"page"

    assert (site.proxy.stored(), site.refusals) == ([], {"redirect_loop": 4})


@pytest.mark.parametrize(
    ("location", "expected"),
    [
        ("/new#top", "/new?gclid={}#top"),
        ("https://www.site.example/new?id=1", "https://www.site.example/new?id=1&gclid={}"),
        ("/new?signature=1", "/new?signature=1"),
        ("/search", "/search"),
        ("https://other.example/", "https://other.example/"),
    ],
)
async def test_a_stored_redirect_keeps_each_visitors_campaign(start_site, location, expected):
    site = await start_site(caching=CLEAN | {"rules": [{"path": "/search", "ignore_query": []}]})
    site.origin.on("/old", redirect(location))
    for visitor in range(6):
        response = await site.get(f"/old?gclid={visitor}&id=1")
        assert response.headers["location"] == expected.format(visitor)
        await site.settle()

    assert (await site.get("/old?id=1")).headers["location"] == location
    assert site.fetches == 1


async def test_hot_copies_answer_campaign_links_but_no_bypass(start_site, monkeypatch):
    monkeypatch.setattr(tier, "LEASE", 1000)
    rules = [{"query": ["utm_medium=app"], "bypass": True}]
    site = await start_site(caching=CLEAN | {"bypass_query": ["utm_id=0"], "rules": rules})
    site.origin.on("/", echo(BY_COOKIE))
    site.origin.on("/old", redirect("/"))
    copies = site.proxy.worker.handler.hot.index.by_id

    async def are_hot():
        await site.crowd(2, "/?gclid=1", {"Cookie": "_ga=1"})
        await site.crowd(2, "/old")
        await site.settle()
        return sum(hot.until > 0 for hot in copies.values()) == 2

    await eventually(are_hot)
    with monkeypatch.context() as without_store:
        without_store.setattr(site.proxy.store, "lookup", None)
        for n in range(1, 4):
            assert (await site.get(f"/?utm_id={n}", {"Cookie": f"_ga={n}"})).body == b"/ None"
            assert (await site.get(f"/old?gclid={n}")).headers["location"] == f"/?gclid={n}"
    for target, cookie in [
        ("/?utm_id=0", "_ga=1"),
        ("/?utm_medium=app", "_ga=1"),
        ("/?gclid=1", "_ga=1; sid=1"),
        ("/?a=1", "b=1"),
        ("/", "b=1"),
    ]:
        assert (await site.get(target, {"Cookie": cookie})).body.decode() == f"{target} {cookie}"


async def test_the_response_to_a_post_with_ignored_parameters_is_not_stored(start_site):
    site = await start_site(caching=CLEAN)
    site.origin.on("/", echo({**FRESH, "Content-Location": "/?gclid=1"}))
    await site.get("/?gclid=1", method="POST")
    assert (await site.get()).body == b"/ None"


@pytest.mark.parametrize("name", ["Surrogate-Capability", "surrogate_capability"])
@pytest.mark.parametrize("trusted", [[], ["127.0.0.1"]])
async def test_no_client_can_set_surrogate_capability(start_site, name, trusted):
    caching = CLEAN | {"rules": [{"path": "/esi", "esi": True}]}
    site = await start_site(caching=caching, config={"clients": {"trusted_proxies": trusted}})
    for target in ("/", "/esi"):
        site.origin.on(target, reply(b"page"))
        for method, cookie in (("GET", "a=1"), ("GET", "sid=1"), ("POST", "a=1")):
            await site.get(target, {name: 'a="ESI/1.0"', "Cookie": cookie}, method=method)

    ours = 'tenure="ESI/1.0"'
    assert site.asked("surrogate-capability") == [None] * 3 + [ours] * 3
    assert set(site.asked("surrogate_capability")) == {None}


@pytest.mark.parametrize("cookies", ["_ga=1; " * 256 + "_ga=2", "_ga=" + "1" * 2**14], ids=len)
async def test_more_cookies_than_a_browser_sends_are_not_searched(start_site, cookies):
    site = await start_site(caching=CLEAN)
    site.origin.on("/", echo())
    await site.warm("/")

    assert (await site.get("/", {"Cookie": cookies})).body == f"/ {cookies}".encode()
    assert site.results["bypass"] == 1


async def test_a_query_that_is_too_long_to_clean_is_its_own_key(start_site):
    site, target = await start_site(caching=CLEAN), "/?" + "utm_id=1&" * 256
    for each in ("/", target):
        site.origin.on(each, echo())

    assert (await site.get(target)).body == f"{target} None".encode()
    assert (await site.get("/")).body == b"/ None"
