"""Unsafe methods, and purges that meet fetches."""

import asyncio

import pytest

from tests.support.origin import Barrier, reply
from tests.support.site import FRESH, MIB, TAGGED, in_halves, noise, serving
from tests.support.waiting import eventually

PURGES = [("url", "site.example/"), ("prefix", "site.example/"), ("tag", "t"), ("publisher", "")]


@pytest.mark.parametrize("method", ["POST", "PUT", "DELETE", "PATCH"])
async def test_an_unsafe_method_reaches_the_origin_and_the_next_get_is_a_miss(site, method):
    site.origin.on("/", reply(b"old", FRESH), reply(b"done", FRESH), reply(b"new", FRESH))
    await site.get()
    changed = await site.get(method=method, body=b"change")

    assert (await site.get()).body == b"new"
    assert changed.headers["cache-status"] == "Tenure; fwd=method; fwd-status=200"
    assert site.origin.requests[1].body == b"change"
    assert site.results == {"miss": 2, "bypass": 1}


async def test_a_failed_post_invalidates_nothing(site):
    site.origin.on("/", reply(b"old", FRESH), reply(status=403))
    await site.get()
    await site.get(method="POST")

    assert (await site.get()).body == b"old"


async def test_a_post_whose_client_leaves_before_the_response_still_invalidates(site):
    barrier = Barrier()
    site.origin.on("/", reply(b"old", FRESH), [barrier, reply(b"done")])
    await site.get()
    await site.settle()
    async with site.client() as client:
        client.send("/", method="POST", body=b"change")
        await barrier.reached()
        client.leave()

    assert await eventually(lambda: not site.proxy.stored())


async def test_location_is_invalidated_in_every_worker(start_site):
    one = await start_site(caching={"ignore_query": ["from"]})
    other = await start_site(caching={"ignore_query": ["from"]}, origin=one.origin)
    one.origin.on("/list", reply(b"old", FRESH), reply(b"new", FRESH))
    one.origin.on("/add", reply(b"", {"Location": "/list?from=add"}, status=303))
    await other.get("/list")
    await one.get("/add", method="POST")

    assert (await other.get("/list")).body == b"new"


async def test_a_post_that_returns_its_own_url_answers_later_gets(site):
    site.origin.on("/", reply(b"old", FRESH), reply(b"new", {**FRESH, "Content-Location": "/"}))
    await site.get()

    assert (await site.get(method="POST", body=b"change")).body == b"new"
    await site.settle()
    assert ((await site.get()).body, site.fetches) == (b"new", 2)


@pytest.mark.parametrize("before_head", [True, False])
@pytest.mark.parametrize("purge", PURGES, ids=lambda purge: purge[0])
async def test_a_fetch_that_a_purge_overtakes_is_neither_joined_nor_stored(
    site, purge, before_head
):
    barrier, headers = Barrier(), {**FRESH, "Surrogate-Key": "t"}
    slow = (
        [barrier, reply(b"old!", headers)] if before_head else in_halves(b"old!", barrier, headers)
    )
    site.origin.on("/", slow, reply(b"new", headers))
    early = await site.begin()
    await (barrier.reached() if before_head else early.head())
    await site.purge(*purge)
    after = await site.get()
    barrier.open()
    await site.settle()

    assert after.body == (await site.get()).body == b"new"
    assert [stored.body for stored in site.proxy.stored()] == [b"new"]


@pytest.mark.parametrize("before_head", [True, False])
async def test_a_purge_reaches_another_workers_fetch_of_a_url_that_was_private(
    start_site, before_head
):
    one = await start_site()
    other = await start_site(origin=one.origin)
    first, rest = Barrier(), Barrier()
    private = reply(b"mine", {"Cache-Control": "private"})
    one.origin.on("/", private, [first, in_halves(b"old!", rest)], reply(b"new", FRESH))
    await one.get()
    await eventually(lambda: not one.proxy.keys("c:*"))
    early = await one.begin()
    await first.reached()
    if before_head:
        await other.purge("url", "site.example/")
    first.open()
    await early.head()
    await eventually(lambda: one.proxy.keys("c:*"))
    if not before_head:
        await other.purge("url", "site.example/")

    assert (await one.get()).body == b"new"
    rest.open()


async def test_a_purge_of_another_tag_leaves_a_fetch_alone(site):
    barrier = Barrier()
    site.origin.on("/", in_halves(b"page", barrier, {**FRESH, "Surrogate-Key": "t"}))
    await (await site.begin()).head()
    await site.purge("tag", "other")
    await (await site.begin()).head()
    barrier.open()
    await site.settle()

    assert (site.fetches, len(site.proxy.stored())) == (1, 1)


async def test_a_revalidation_that_a_purge_overtakes_does_not_bring_the_object_back(site):
    barrier = Barrier()
    site.origin.on("/", reply(b"old", TAGGED), [barrier, reply(status=304)])
    await site.get()
    await site.age(61)
    client = await site.begin()
    await barrier.reached()
    await site.purge("url", "site.example/")
    barrier.open()
    await client.response()
    await site.settle()

    assert site.proxy.stored() == []


async def test_a_soft_purge_costs_only_a_revalidation(site):
    site.origin.on("/", serving(b"page"))
    await site.warm()
    await site.purge("url", "site.example/", soft=True)

    assert [(await site.warm()).body for _ in range(2)] == [b"page", b"page"]
    assert site.results == {"miss": 1, "revalidated": 1, "hit": 1}


def posted(request):
    headers = {**FRESH, "Content-Location": request.target, "Surrogate-Key": "t"}
    return reply(request.body or b"fetched", headers)


@pytest.mark.parametrize("workers", [1, 2])
async def test_the_gets_after_concurrent_posts_all_hit(start_site, workers):
    one = await start_site()
    sites = [one, await start_site(origin=one.origin) if workers == 2 else one]
    one.origin.on("/", posted)

    async def post_then_get(target):
        for turn in range(4):
            body = b"version %d" % turn
            post = await sites[turn % 2].get(target, method="POST", body=body)
            get = await sites[1 - turn % 2].get(target)
            assert post.headers["cache-status"].endswith("; stored")
            assert (get.body, get.headers["cache-status"][:11]) == (body, "Tenure; hit")

    await asyncio.gather(*(post_then_get(f"/?client={number}") for number in range(25)))


@pytest.mark.parametrize("elsewhere", [False, True], ids=["same worker", "other worker"])
@pytest.mark.parametrize("before_head", [True, False])
@pytest.mark.parametrize("purge", PURGES, ids=lambda purge: purge[0])
async def test_a_post_that_a_purge_overtakes_is_not_stored(
    start_site, purge, before_head, elsewhere
):
    site = await start_site()
    purger = await start_site(origin=site.origin) if elsewhere else site
    barrier, headers = Barrier(), {**FRESH, "Content-Location": "/", "Surrogate-Key": "t"}
    slow = (
        [barrier, reply(b"old!", headers)] if before_head else in_halves(b"old!", barrier, headers)
    )
    site.origin.on("/", slow, reply(b"new", FRESH))
    async with site.client() as client:
        client.send("/", method="POST", body=b"change")
        await (barrier.reached() if before_head else client.head())
        await purger.purge(*purge)
        barrier.open()
        await site.settle()
        if before_head:
            assert "stored" not in (await client.response()).headers["cache-status"]

    assert (await site.get()).body == b"new"


async def test_the_older_of_two_posts_does_not_outlive_the_newer(site):
    barrier = Barrier()
    site.origin.on("/", [barrier, posted], posted)
    older = asyncio.create_task(site.get(method="POST", body=b"older"))
    await barrier.reached()
    await site.get(method="POST", body=b"newer")
    barrier.open()

    assert (await older).body == b"older"
    assert (await site.get()).body == b"fetched"


async def test_a_large_response_to_a_post_is_sent_whole_and_stored(site):
    body = noise(2 * MIB)
    site.origin.on("/", reply(body, {**FRESH, "Content-Location": "/"}))

    assert (await site.get(method="POST")).body == (await site.get()).body == body
    assert site.fetches == 1
