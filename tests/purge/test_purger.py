import json

import pytest

from tests.support.waiting import eventually

NEWS_A, NEWS_B = "news.example/a", "news.example/sport/b"
WITH_PORT, WITH_QUERY = "news.example:443/a", "news.example/q?x=1&y=2"
ENCODED = "news.example/caf%C3%A9"
SHOP_A, BLOG_A = "news.example/shop/a", "my.blog.example/a"
URLS = [NEWS_A, NEWS_B, WITH_PORT, WITH_QUERY, ENCODED, SHOP_A, BLOG_A]
ALLOW = {"purge": {"allow": ["127.0.0.1"]}}


@pytest.mark.parametrize(
    ("content", "purged"),
    [
        ({"url": "https://NEWS.example/a#top"}, [NEWS_A, WITH_PORT]),
        ({"url": "news.example/q?y=2&utm_source=mail&x=1"}, [WITH_QUERY]),
        ({"url": "http://news.example/café"}, [ENCODED]),
        ({"url": "http://news.example/shop/a", "soft": True}, [SHOP_A]),
        ({"url": "http://news.example/sport/"}, []),
        ({"prefix": "http://news.example/s"}, [NEWS_B, SHOP_A]),
        ({"prefix": "http://news.example/q?y=2"}, [WITH_QUERY]),
        ({"prefix": "http://news.example"}, URLS[:-1]),
        ({"prefix": "/a*"}, [NEWS_A, WITH_PORT, BLOG_A]),
        ({"tag": "a"}, [NEWS_A, WITH_PORT, SHOP_A, BLOG_A]),
        ({"publisher": "shop"}, [SHOP_A]),
        ({"pattern": "^/s.+/[ab]$"}, [NEWS_B, SHOP_A]),
        ({"pattern": "é$|y=[0-9]", "soft": True}, [WITH_QUERY, ENCODED]),
        ({"pattern": "^/(a|sport/)"}, [NEWS_A, NEWS_B, WITH_PORT, BLOG_A]),
        ({"pattern": "a$", "host_pattern": "s.example$"}, [NEWS_A, WITH_PORT, SHOP_A]),
        ({"tag_pattern": "^[b-z]$", "type_pattern": "^text/"}, [NEWS_B, WITH_QUERY]),
        ({"type_pattern": "image"}, []),
    ],
    ids=str,
)
async def test_the_api_purges_what_it_names_and_nothing_else(start_site, content, purged):
    site = await start_site()
    await site.store(*URLS)
    assert await site.purge(**content) == (200, {"purged": len(purged)})
    assert await site.changed() == purged


async def test_the_api_explains_a_pattern_that_it_cannot_use(start_site):
    site = await start_site()
    for content, cause in [
        ({"pattern": "(a"}, "missing )"),
        ({"tag_pattern": r"(a)\1"}, "invalid escape"),
        ({"host_pattern": "é("}, "RE2"),
        ({"pattern": "^news.example/a"}, "path and query"),
        ({"pattern": "a", "tag": "a"}, "one of"),
    ]:
        status, answer = await site.purge(**content)
        assert status == 400 and cause in answer["error"]


@pytest.mark.parametrize(
    ("url", "headers", "purged"),
    [
        (BLOG_A, {}, [BLOG_A]),
        ("news.example/s.*", {"X-Purge-Method": "regex"}, [NEWS_B, SHOP_A]),
        ("news.example/", {"xkey": "a b"}, [NEWS_A, NEWS_B, WITH_PORT, SHOP_A]),
        ("cache.internal/", {"X-Magento-Tags-Pattern": "((^|,)b(,|$))"}, [NEWS_B]),
        ("my.blog.example/", {"X-Magento-Tags-Pattern": ".*"}, [BLOG_A]),
    ],
)
async def test_the_purge_method_does_too(start_site, url, headers, purged):
    site = await start_site(ALLOW)
    await site.store(*URLS)
    status, body = await site.send("PURGE", url, headers)
    assert (status, json.loads(body)) == (200, {"purged": len(purged)})
    assert await site.changed() == purged


@pytest.mark.parametrize(
    ("config", "headers"),
    [
        ({}, {}),
        (ALLOW, {"X-Forwarded-For": "203.0.113.9"}),
        (
            ALLOW | {"clients": {"trusted_proxies": ["127.0.0.1"]}},
            {"X-Forwarded-For": "203.0.113.9"},
        ),
        ({"purge": {"allow": ["203.0.113.9"]}}, {"X-Forwarded-For": "203.0.113.9"}),
    ],
    ids=["by default", "untrusted relay", "trusted relay of a stranger", "claimed address"],
)
async def test_the_purge_method_is_refused(start_site, config, headers):
    site = await start_site(config)
    await site.store(NEWS_A)
    assert (await site.send("PURGE", NEWS_A, headers))[0] == 403
    assert await site.changed() == []


@pytest.mark.parametrize("soft", [True, False])
async def test_only_a_soft_purge_keeps_the_object(start_site, soft):
    site = await start_site()
    await site.store(NEWS_A)
    await site.purge(tag="a", soft=soft)
    assert [stored.soft_purged for stored in site.proxy.stored()] == ([True] if soft else [])


async def test_a_purge_reaches_another_workers_copy(start_site):
    one, other = await start_site(), await start_site()
    await other.store(NEWS_A)
    assert await one.purge(url=NEWS_A) == (200, {"purged": 1})
    assert await other.changed() == [NEWS_A]


async def test_a_purge_that_was_not_recorded_says_so(start_site, own_redis):
    site = await start_site(ALLOW, redis=own_redis)
    own_redis.stop()
    await eventually(lambda: not site.proxy.store.available)

    status, answer = await site.purge(tag="a")
    assert status == 503
    assert "could not be recorded" in answer["error"]
    assert (await site.send("PURGE", NEWS_A))[0] == 503
    assert site.proxy.metrics.purges.labels("tag", "failed").value == 1
    assert await site.admin("GET", "/readyz") == (200, {"ready": True, "store": False})
