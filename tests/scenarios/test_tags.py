"""Responses with thousands of tags, cache groups (RFC 9875), and patterns across workers."""

import asyncio
import json

import pytest

from tenure.cache.request.bypass import MOST_INVALIDATED_GROUPS
from tests.support.client import fetch
from tests.support.origin import Barrier, Origin, reply
from tests.support.site import FRESH

ALLOW = {"purge": {"allow": ["127.0.0.1"]}}
PRODUCTS = ",".join(f"cat_p_{number}" for number in range(2600))


async def purged(site, headers, method="PURGE"):
    return json.loads((await site.get("/", headers, method=method)).body)["purged"]


@pytest.mark.parametrize(
    "pattern", ["((^|,)cat_p_0(,|$))", "((^|,)cat_p_2599(,|$))", "_p_13.7$", ".*"]
)
async def test_pages_with_thousands_of_tags_are_stored_and_purged(start_site, pattern):
    site = await start_site(caching={"remove_headers": ["X-Magento-Tags"]}, config=ALLOW)
    site.origin.on("/", reply(b"page", {**FRESH, "X-Magento-Tags": PRODUCTS}))
    answers = [await site.warm(f"/?{number % 3}") for number in range(6)]

    assert site.fetches == 3
    assert not any("x-magento-tags" in each.headers for each in answers)
    assert await purged(site, {"X-Magento-Tags-Pattern": pattern}) == 3
    assert site.proxy.stored() == []


async def test_hundreds_of_tags_are_purged_together_in_every_worker(start_site):
    site = await start_site(config=ALLOW)
    other, barrier, heard = await start_site(origin=site.origin), Barrier(), []
    other.proxy.store.on_purge(heard.append)
    for path, tag in (("/first", "t0"), ("/last", "t599"), ("/kept", "t600"), ("/slow", "t300")):
        old = reply(b"old", {**FRESH, "Cache-Tag": f"all,{tag}"})
        site.origin.on(path, [barrier, old] if path == "/slow" else old, reply(b"new", FRESH))
    for path in ("/first", "/last", "/kept") * 4:
        await other.warm(path), await other.settle()
    slow = asyncio.create_task(other.warm("/slow"))
    await barrier.reached()

    assert await purged(site, {"Cache-Tag": ",".join(f"t{each}" for each in range(600))}) == 2
    barrier.open()
    await slow

    bodies = [(await other.get(path)).body for path in ("/first", "/last", "/slow", "/kept")]
    assert bodies == [b"new", b"new", b"new", b"old"]
    assert len(list(filter(None, heard))) == 2


async def test_a_pattern_reaches_another_workers_copies_and_fetches(start_site):
    site = await start_site(config=ALLOW)
    other, barrier = await start_site(origin=site.origin), Barrier()
    css = {**FRESH, "Content-Type": "text/css"}
    site.origin.on("/hot", reply(b"old", css), reply(b"new", css))
    site.origin.on("/slow", [barrier, reply(b"old", css)], reply(b"new", css))
    site.origin.on("/kept", reply(b"old", FRESH), reply(b"new", FRESH))
    for _ in range(4):
        await other.warm("/hot"), await other.warm("/kept"), await other.settle()
    slow = asyncio.create_task(other.warm("/slow"))
    await barrier.reached()

    assert await purged(site, {"X-Content-Type": "css"}, "BAN") == 1
    barrier.open()
    await slow

    bodies = [(await other.get(path)).body for path in ("/hot", "/slow", "/kept")]
    assert bodies == [b"new", b"new", b"old"]


GROUPED = {
    "a.example/1": '"news";unknown, "a, b"',
    "a.example/2": '"News", "sport"',
    "a.example/shop/3": '"news"',
    "a.example:81/1": '"news"',
    "b.example/1": '"news"',
}
TOO_MANY = ", ".join(f'"{number}"' for number in range(MOST_INVALIDATED_GROUPS + 1))


@pytest.mark.parametrize(
    ("method", "status", "groups", "invalidated"),
    [
        ("POST", 200, '"news"', ["a.example/1", "a.example/shop/3"]),
        ("DELETE", 500, '"sport", 7, "a, b"', ["a.example/1", "a.example/2"]),
        ("POST", 200, '"a", "tag"', []),
        ("POST", 200, '"news" "sport"', []),
        ("GET", 200, '"news"', []),
        ("OPTIONS", 200, '"news"', []),
        ("POST", 200, TOO_MANY, list(GROUPED)),
    ],
    ids=lambda value: str(value)[:20],
)
async def test_an_unsafe_request_invalidates_the_groups_of_its_origin(
    start_proxy, method, status, groups, invalidated
):
    def grouped(request):
        groups = GROUPED[request.headers["host"] + request.target]
        return reply(b"", {**FRESH, "Cache-Groups": groups, "Cache-Tag": "tag"})

    async def get_all():
        origin.requests.clear()
        for url in GROUPED:
            host, _, path = url.partition("/")
            origin.on("/" + path, grouped)
            await fetch(reader.port, "/" + path, {"Host": host})
        await reader.settle()
        return [each.headers["host"] + each.target for each in origin.requests]

    async with Origin() as origin:
        main = {"hosts": ["a.example", "b.example"], "origins": [origin.url]}
        config = {"publishers": {"main": main, "shop": {**main, "paths": ["/shop"]}}}
        reader, writer = await start_proxy(config), await start_proxy(config)
        origin.on("/edit", reply(b"", {"Cache-Group-Invalidation": groups}, status=status))
        for _ in range(3):
            await get_all()

        await fetch(writer.port, "/edit", {"Host": "a.example:80"}, method=method)

        assert await get_all() == invalidated


@pytest.mark.parametrize("control", ["public, max-age=60", "private"])
async def test_magentos_preset_keeps_a_huge_list_of_tags_from_browsers(start_proxy, control):
    tags = ",".join(f"catalog_category_product_{number}" for number in range(6000))
    async with Origin() as origin:
        origin.on("/", reply(b"page", {"Cache-Control": control, "X-Magento-Tags": tags}))
        shop = {"origins": [origin.url], "preset": "magento"}
        proxy = await start_proxy({"publishers": {"shop": shop}})
        for method in ("GET", "GET", "HEAD", "POST"):
            answer = await fetch(proxy.port, method=method)
            await proxy.settle()
            assert answer.status == 200 and "x-magento-tags" not in answer.headers

        assert len(origin.requests) == (4 if control == "private" else 2)
