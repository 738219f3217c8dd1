"""What a publisher's caching settings change."""

import pytest

from tests.support.origin import reply
from tests.support.site import FRESH


async def test_default_forced_and_error_freshness(start_site):
    rules = [{"path": "*.css", "forced_freshness": "1h"}]
    caching = {"default_freshness": "1m", "error_freshness": "5s", "rules": rules}
    site = await start_site(caching=caching)
    site.origin.on("/", reply(b"page"))
    site.origin.on("/a.css", reply(b"style", {"Cache-Control": "no-cache"}))
    site.origin.on("/down", reply(status=503))

    async def misses_after(seconds):
        await site.age(seconds)
        before = site.fetches
        for target in ("/", "/a.css", "/down"):
            await site.get(target)
        return [request.target for request in site.origin.requests[before:]]

    assert await misses_after(0) == ["/", "/a.css", "/down"]
    assert await misses_after(1) == []
    assert await misses_after(10) == ["/down"]
    assert await misses_after(60) == ["/", "/down"]


async def test_configured_graces(start_site):
    site = await start_site(caching={"grace": "1m", "error_grace": "1h"})
    site.origin.on("/", reply(b"one", FRESH), reply(b"two", FRESH), reply(status=500))
    await site.get()
    await site.age(90)
    assert (await site.warm()).body == b"one"
    await site.age(1000)
    assert (await site.get()).body == b"two"


@pytest.mark.parametrize(
    ("target", "headers", "reason"),
    [
        ("/x/../%61dmin/", {}, "bypass_path"),
        ("/", {"Cookie": "a=b; session_1=c"}, "bypass_cookie"),
        ("/", {"X-Preview": "1"}, "bypass_header"),
    ],
)
async def test_a_bypass_neither_reads_nor_writes_the_cache(start_site, target, headers, reason):
    caching = {"bypass_cookies": ["session_*"], "bypass_headers": ["X-Preview"]}
    site = await start_site(caching={**caching, "rules": [{"path": "/admin/", "bypass": True}]})
    site.origin.on("/", reply(b"public", FRESH))
    await site.warm()
    site.origin.on(target, reply(b"special", FRESH))
    response = await site.warm(target, headers)

    assert (response.body, site.refusals) == (b"special", {reason: 1})
    assert (
        response.headers["cache-status"] == f"Tenure; fwd=bypass; fwd-status=200; detail={reason}"
    )
    assert [stored.body for stored in site.proxy.stored()] == [b"public"]


async def test_query_rules_change_the_key_and_the_target_alike(start_site):
    site = await start_site(caching={"ignore_query": ["utm_*"], "sort_query": True})
    site.origin.on("/", reply(b"page", FRESH))
    for target in ("/?b=2&utm_a=1&a=1", "/?a=1&b=2", "/?a=1&b=3"):
        await site.get(target)

    assert [each.target for each in site.origin.requests] == ["/?a=1&b=2", "/?a=1&b=3"]


async def test_key_headers_and_cookies_make_variants_that_a_url_purge_reaches(start_site):
    site = await start_site(caching={"key_headers": ["X-Device"], "key_cookies": ["currency"]})
    site.origin.on("/", *(reply(body, FRESH) for body in (b"1", b"2", b"3")))
    asked = [{"Cookie": "currency=eur; a=1"}, {"X-Device": "phone"}, {}, {"Cookie": "currency=eur"}]

    assert [(await site.warm("/", each)).body for each in asked] == [b"1", b"2", b"3", b"1"]
    assert await site.purge("url", "site.example/") == 3


async def test_clients_no_cache_can_be_ignored(start_site):
    site = await start_site(caching={"obey_client_no_cache": False})
    site.origin.on("/", reply(b"page", FRESH))
    for headers in ({}, {"Cache-Control": "no-cache, max-age=0"}, {"Pragma": "no-cache"}):
        await site.get("/", headers)

    assert site.results == {"miss": 1, "hit": 2}


@pytest.mark.parametrize(
    ("caching", "cookies"),
    [
        ({"set_cookie": "strip"}, [["a=b"], [], []]),
        ({"set_cookie": "store"}, [["a=b"]] * 3),
        ({"remove_headers": ["Set-Cookie"]}, [[]] * 3),
    ],
)
async def test_a_response_that_sets_a_cookie_can_be_stored(start_site, caching, cookies):
    site = await start_site(caching=caching)
    site.origin.on("/", reply(b"page", {**FRESH, "Set-Cookie": "a=b"}))
    responses = [await site.get(), await site.warm(), await site.get()]

    assert [response.all("set-cookie") for response in responses] == cookies
    assert site.fetches == 1


async def test_header_edits_reach_every_answer_and_change_no_decision(start_site):
    edits = {"set_headers": {"Cache-Control": "no-store"}, "remove_headers": ["surrogate-key"]}
    site = await start_site(caching=edits)
    site.origin.on("/", reply(b"page", {**FRESH, "Surrogate-Key": "t"}))
    responses = [await site.warm(), await site.get(), await site.get("/", {"Range": "bytes=0-1"})]
    responses.append(await site.get(method="OPTIONS"))

    for response in responses:
        assert (response.all("cache-control"), response.all("surrogate-key")) == (["no-store"], [])
    assert site.results == {"miss": 1, "hit": 2, "bypass": 1}
    assert await site.purge("tag", "t") == 1


@pytest.mark.parametrize("status", [404, 405, 410])
@pytest.mark.parametrize(
    ("caching", "at_once"), [({}, b"error"), ({"error_freshness": "0s"}, b"published")]
)
async def test_an_old_error_page_does_not_hide_a_new_page(start_site, status, caching, at_once):
    site = await start_site(caching=caching)
    error = reply(b"error", {"Last-Modified": "Mon, 01 Jan 2001 00:00:00 GMT"}, status=status)
    site.origin.on("/", error, reply(b"published", FRESH))

    assert ("stored" in (await site.warm()).headers["cache-status"]) is (not caching)
    assert (await site.get()).body == at_once
    await site.age(61)
    assert (await site.get()).body == b"published"
