"""Each application's purges, as its source sends them, against a cache of two sites."""

import json

import pytest

from tenure.purge.refusals import LINES_A_MINUTE
from tests.support.client import fetch
from tests.support.origin import Origin, reply
from tests.support.site import FRESH

HOME, NEWS, STORY = "a.example/", "a.example/news", "a.example/news/1?page=2"
STYLE, BOOK, STAR = "a.example/news/main.css", "a.example/books/1", "a.example/wiki/A*"
AVOCADO, OTHER = "a.example/wiki/Avocado", "b.example/news"
PAGES = {
    HOME: {"X-Cache-Tags": "home,post-1", "xkey": "k1 k2"},
    NEWS: {"X-Cache-Tags": "post-10,list", "Cache-Tags": "node:1 node_list"},
    STORY: {"Purge-Cache-Tags": "node:9", "X-Magento-Tags": "cat_p_1,cat_c_2"},
    STYLE: {"Content-Type": "text/css"},
    BOOK: {"Cache-Tags": "/books/1,/authors/2"},
    STAR: {},
    AVOCADO: {},
    OTHER: {"X-Cache-Tags": "post-1", "Cache-Tags": "node:1"},
}
EVERYTHING, SITE_A = list(PAGES), list(PAGES)[:-1]
FOS = {"X-Host": ".*", "X-Url": ".*", "X-Content-Type": ".*"}
PROXY = "10.0.0.5:6081"


class Sites:
    def __init__(self, proxy, origin):
        self.proxy, self.origin = proxy, origin

    async def send(self, line, headers=None):
        method, url = line.split()
        host, slash, rest = url.partition("/")
        headers = {"Host": host, **(headers or {})}
        return await fetch(self.proxy.port, slash + rest, headers, method=method)

    async def refetched(self):
        """Get every page, and return all that has reached the origin since the last call."""
        for url in PAGES:
            await self.send(f"GET {url}")
        await self.proxy.settle()
        urls = [each.headers["host"] + each.target for each in self.origin.requests]
        self.origin.requests.clear()
        return urls

    def counted(self, family):
        return {labels: cell.value for labels, cell in family.cells.items() if cell.value}


def page(request):
    headers = PAGES.get(request.headers["host"] + request.target, {})
    return reply(b"page", {**FRESH, "Content-Type": "text/html", **headers})


@pytest.fixture
async def start_sites(start_proxy):
    async def start(allow=("127.0.0.1",), purge=None, hosts=("a.example",)):
        publishers = {
            "a": {"hosts": hosts, "origins": [origin.url], "purge": purge or {}},
            "b": {"hosts": ["b.example"], "origins": [origin.url]},
        }
        sites = Sites(
            await start_proxy({"publishers": publishers, "purge": {"allow": allow}}), origin
        )
        for _ in range(3):  # The pages become hot.
            await sites.refetched()
        return sites

    async with Origin() as origin:
        for url in (*PAGES, "/purge/news"):
            origin.on(url[url.index("/") :], page)
        yield start


@pytest.mark.parametrize(
    ("line", "headers", "kind", "purged"),
    [
        # FOSHttpCache
        (f"BAN {PROXY}/", FOS | {"X-Cache-Tags": r"(^|,)(post\-1|x)(,|$)"}, "tag", [HOME, OTHER]),
        ("BAN a.example/", FOS | {"X-Cache-Tags": r"(^|,)(post\-1)(,|$)"}, "tag", [HOME]),
        (
            f"BAN {PROXY}/",
            FOS | {"X-Url": "^/news", "X-Host": "^(a.example)$"},
            "prefix",
            [NEWS, STORY, STYLE],
        ),
        (f"BAN {PROXY}/", FOS | {"X-Url": "^/news"}, "prefix", [NEWS, STORY, STYLE, OTHER]),
        ("BAN a.example/", FOS | {"X-Url": "^/news$", "X-Host": "^(b.example)$"}, "url", [OTHER]),
        (f"BAN {PROXY}/", FOS | {"X-Url": "^/news$"}, "pattern", [NEWS, OTHER]),
        (f"BAN {PROXY}/", FOS | {"X-Host": "^(b.example|gone.example)$"}, "prefix", [OTHER]),
        (
            f"BAN {PROXY}/",
            {"X-Url": "^/news", "X-Host": r"^A\.", "X-Content-Type": "text/html"},
            "pattern",
            [NEWS, STORY],
        ),
        (
            f"BAN {PROXY}/",
            FOS | {"X-Host": "^(b.example)$", "X-Cache-Tags": r"(^|,)(post\-1)(,|$)"},
            "pattern",
            [OTHER],
        ),
        ("BAN a.example/", FOS | {"X-Cache-Tags": r"(^|,)post-\d\d(,|$)"}, "pattern", [NEWS]),
        (f"BAN {PROXY}/", FOS, "publisher", EVERYTHING),
        (f"PURGEKEYS {PROXY}/", {"xkey-purge": "k2 k3"}, "tag", [HOME]),
        (f"PURGEKEYS {PROXY}/", {"xkey-softpurge": "k1"}, "tag", [HOME]),
        (f"PURGETAGS {PROXY}/", {"X-Cache-Tags": "home,list"}, "tag", [HOME, NEWS]),
        ("PURGE a.example/", {"Clear-Cache": "true"}, "publisher", SITE_A),
        ("PURGE a.example/purge/news", {}, "url", [NEWS]),
        # API Platform
        (f"BAN {PROXY}/", {"ApiPlatform-Ban-Regex": r"(/books/1|/books)($|\,)"}, "tag", [BOOK]),
        # Drupal
        (f"BAN {PROXY}/tags", {"Cache-Tags": "node:1 node:9"}, "tag", [NEWS, STORY, OTHER]),
        (f"BAN {PROXY}/", {"Purge-Cache-Tags": "node:9|node:8"}, "tag", [STORY]),
        (f"BAN {PROXY}/site", {}, "publisher", EVERYTHING),
        ("BAN a.example/news/*", {}, "prefix", [STORY, STYLE]),
        (f"BAN {PROXY}/news*", {}, "prefix", [NEWS, STORY, STYLE, OTHER]),
        (f"BAN {PROXY}/books/1", {}, "pattern", [BOOK]),
        ("BAN a.example/*/1", {}, "pattern", [STORY, BOOK]),
        ("BAN a.example/.*ews.*", {}, "pattern", [NEWS, STORY, STYLE]),
        # WordPress
        ("GET a.example/purge/news/1?page=2", {}, "url", [STORY]),
        ("GET a.example/purge/", {"User-Agent": "WordPress/6.1"}, "url", [HOME]),
        ("GET a.example/purge/*", {}, "prefix", SITE_A),
        ("PURGE a.example/purgeall", {}, "publisher", SITE_A),
        (r"PURGE a.example/.*\.css", {"X-Purge-Method": "regex"}, "pattern", [STYLE]),
        ("PURGE a.example/news", {"X-Forwarded-Proto": "https"}, "url", [NEWS]),
        # Magento
        (f"PURGE {PROXY}/", {"X-Magento-Tags-Pattern": "cat_c_.*"}, "pattern", [STORY]),
    ],
    ids=str,
)
async def test_it_purges_what_the_sender_means(start_sites, line, headers, kind, purged):
    sites = await start_sites()

    response = await sites.send(line, headers)

    assert (response.status, json.loads(response.body)) == (200, {"purged": len(purged)})
    assert await sites.refetched() == purged
    assert sites.counted(sites.proxy.metrics.purges) == {(kind, "recorded"): 1}


async def test_the_proxys_address_is_no_site_even_if_a_publisher_takes_every_host(start_sites):
    sites = await start_sites(hosts=["*"])
    await sites.send(f"BAN {PROXY}/books/*")
    await sites.send("BAN c.example/news/*")
    assert await sites.refetched() == [BOOK]


@pytest.mark.parametrize(("wildcards", "purged"), [(True, [STAR, AVOCADO]), (False, [STAR])])
async def test_a_star_can_be_part_of_a_pages_name(start_sites, wildcards, purged):
    sites = await start_sites(purge={"wildcards": wildcards})
    await sites.send(f"PURGE {STAR}")
    assert await sites.refetched() == purged


@pytest.mark.parametrize(
    ("allow", "line", "headers", "status", "cause"),
    [
        ([], "PURGE a.example/news", {}, 403, "not in purge.allow"),
        (["10.0.0.1"], "BAN a.example/", FOS, 403, "not in purge.allow"),
        (["10.0.0.1"], "PURGEKEYS a.example/", {"xkey": "k1"}, 403, "not in purge.allow"),
        (["10.0.0.1"], "GET a.example/purge/", {}, 403, "not in purge.allow"),
        (["127.0.0.1"], "GET a.example/purge/", {"Via": "1.1 cdn"}, 403, "through a proxy"),
        (["127.0.0.1"], "BAN a.example/", {"X-Unheard-Of": "a"}, 400, "names nothing"),
        (["127.0.0.1"], "PURGESOME a.example/", {}, 400, "methods that purge"),
        (["127.0.0.1"], "BAN a.example/", {"X-Url": "^/(?!news)"}, 400, "(?!"),
        (["127.0.0.1"], "BAN a.example/", {"X-Url": "a+" * 5000}, 400, "longer than"),
        (["127.0.0.1"], "BAN a.example/", {"X-Url": ".{1000}" * 30}, 400, "RE2"),
        (["127.0.0.1"], "BAN a.example/", {"X-Url": "https://a.example/"}, 400, "path and query"),
        (["127.0.0.1"], "BAN a.example/", FOS | {"X-Host": "^(c.example)$"}, 404, "no publisher"),
    ],
    ids=lambda value: str(value)[:40],
)
async def test_a_refusal_is_explained_logged_and_counted(
    start_sites, caplog, allow, line, headers, status, cause
):
    sites = await start_sites(allow)

    response = await sites.send(line, headers)

    assert response.status == status
    assert cause in json.loads(response.body)["error"]
    assert any(line in each and "127.0.0.1" in each and cause in each for each in caplog.messages)
    assert list(sites.counted(sites.proxy.metrics.refused_purges).values()) == [1]
    assert await sites.refetched() == []


async def test_refusals_do_not_flood_the_log_or_hide_others(start_sites, caplog):
    sites = await start_sites()
    for _ in range(3 * LINES_A_MINUTE):
        await sites.send("PURGE a.example/", {"Via": "1.1 relay"})
    await sites.send("BAN a.example/")

    lines = [each for each in caplog.messages if "refused" in each]
    assert len(lines) == LINES_A_MINUTE + 2
    assert "names nothing" in lines[-1]
    counts = {("forbidden",): 3 * LINES_A_MINUTE, ("invalid",): 1}
    assert sites.counted(sites.proxy.metrics.refused_purges) == counts


@pytest.mark.parametrize("method", ["BAN", "PURGEKEYS", "PURGETAGS", "GET"])
async def test_without_an_allow_list_only_purge_is_kept_from_the_origin(start_sites, method):
    sites = await start_sites(allow=[])
    assert (await sites.send(f"{method} a.example/purge/news", FOS)).body == b"page"
    assert [each.method for each in sites.origin.requests] == [method]


@pytest.mark.parametrize(
    ("options", "headers"),
    [
        ({"allow": ["10.0.0.1"]}, {"Sec-Fetch-Dest": "document"}),
        ({"purge": {"get_path": None}}, {}),
        ({}, {"User-Agent": "Mozilla/5.0"}),
    ],
)
async def test_visitors_get_a_sites_own_purge_pages(start_sites, options, headers):
    sites = await start_sites(**options)
    assert (await sites.send("GET a.example/purge/news", headers)).body == b"page"
    assert await sites.refetched() == ["a.example/purge/news"]


async def test_a_busy_page_under_the_purge_path_does_not_swallow_a_purge(start_sites):
    sites = await start_sites()
    for _ in range(5):
        await sites.send("GET a.example/purge/news", {"User-Agent": "Mozilla/5.0"})
        await sites.proxy.settle()
    await sites.send("GET a.example/purge/news")
    assert await sites.refetched() == ["a.example/purge/news", NEWS]
    await sites.send("PURGE a.example/purge/news")
    await sites.send("GET a.example/purge/news", {"User-Agent": "Mozilla/5.0"})
    assert await sites.refetched() == ["a.example/purge/news", NEWS]
