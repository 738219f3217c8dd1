"""Serving objects past their freshness."""

import pytest

from tenure.cache.fetch.hints import BACK_OFF_SECONDS
from tenure.rules.backoff import LONGEST_BACKOFF
from tenure.rules.freshness import UNREACHABLE_GRACE
from tests.support.origin import CLOSE, Barrier, reply
from tests.support.site import FRESH

WHILE_REFRESHING = {"Cache-Control": "max-age=60, stale-while-revalidate=600", "Cache-Tag": "t"}
IF_ERROR = {"Cache-Control": "max-age=60, stale-if-error=600", "Cache-Tag": "t"}
DOWN = reply(b"down", status=503)


async def test_stale_while_revalidate_answers_at_once_and_refreshes_once(site):
    barrier = Barrier()
    site.origin.on("/", reply(b"old", WHILE_REFRESHING), [barrier, reply(b"new", FRESH)])
    await site.get()
    await site.age(61)
    responses = await site.crowd(20)
    barrier.open()
    await site.settle()

    assert {response.body for response in responses} == {b"old"}
    assert responses[0].headers["cache-status"].startswith("Tenure; hit; ttl=-")
    assert (await site.get()).body == b"new"
    assert (site.fetches, site.results) == (2, {"miss": 1, "stale": 20, "hit": 1})


async def test_a_refresh_fetches_the_whole_object_whatever_its_client_asked_for(site):
    site.origin.on("/", reply(b"old", WHILE_REFRESHING), reply(b"new", FRESH))
    await site.get()
    await site.age(61)
    await site.get("/", {"Range": "bytes=0-0", "If-None-Match": '"x"'}, method="HEAD")
    await site.settle()

    assert (await site.get()).body == b"new"
    assert site.asked("range") == site.asked("if-none-match") == [None, None]


async def test_a_failing_refresh_keeps_the_copy_and_is_not_repeated_at_once(site):
    site.origin.on("/", reply(b"old", WHILE_REFRESHING), reply(b"down", FRESH, status=500))
    await site.get()
    await site.age(61)

    assert [(await site.warm()).body for _ in range(3)] == [b"old"] * 3
    assert site.fetches == 2


@pytest.mark.parametrize("failure", [DOWN, [b"garbage\r\n\r\n", CLOSE]], ids=["503", "no response"])
async def test_stale_if_error_serves_the_copy_and_spaces_out_retries(site, failure):
    site.origin.on("/", reply(b"old", IF_ERROR), failure, failure, reply(b"new", FRESH))
    await site.get()
    await site.age(61)
    client = await site.begin()
    responses = [await client.response(), *[await client.request() for _ in range(5)]]

    assert [(each.status, each.body) for each in responses] == [(200, b"old")] * 6
    assert responses[0].headers["cache-status"].endswith("detail=stale_if_error")
    assert site.fetches == 2
    await site.age(BACK_OFF_SECONDS)
    assert ((await site.get()).body, site.fetches) == (b"old", 3)
    await site.age(BACK_OFF_SECONDS)
    assert (await site.get()).body == b"new"


async def test_waiters_on_a_failing_fetch_all_get_the_copy(site):
    barrier = Barrier()
    site.origin.on("/", reply(b"old", IF_ERROR), [barrier, DOWN])
    await site.get()
    await site.age(61)
    crowd = site.crowd(5)
    await site.waiting(4)
    barrier.open()

    assert {response.body for response in await crowd} == {b"old"}
    assert site.fetches == 2


async def test_waiters_on_a_hung_fetch_get_the_copy(start_site):
    site = await start_site(caching={"shared_fetch_timeout": "50ms"})
    hang = Barrier()
    site.origin.on("/", reply(b"old", IF_ERROR), [hang, DOWN])
    await site.get()
    await site.age(61)
    await site.begin()
    await hang.reached()

    assert {response.body for response in await site.crowd(5)} == {b"old"}
    assert site.fetches == 2
    hang.open()


async def test_past_its_grace_the_error_comes_through(site):
    site.origin.on("/", reply(b"old", IF_ERROR), DOWN)
    await site.get()
    await site.age(661)

    assert (await site.get()).status == 503


@pytest.mark.parametrize(
    ("directives", "staleness", "status"),
    [("", 1, 200), ("", UNREACHABLE_GRACE, 502), ("must-revalidate, stale-if-error=600", 1, 504)],
)
async def test_an_origin_that_is_restarting_is_covered_briefly(site, directives, staleness, status):
    site.origin.on("/", reply(b"old", {"Cache-Control": f"max-age=60, {directives}"}))
    await site.get()
    await site.age(60 + staleness)
    await site.origin.stop()

    assert (await site.get()).status == status


@pytest.mark.parametrize("headers", [WHILE_REFRESHING, IF_ERROR])
async def test_a_hard_purge_ends_the_grace(site, headers):
    site.origin.on("/", reply(b"old", headers), DOWN)
    await site.get()
    await site.age(61)
    await site.purge("tag", "t")

    assert (await site.get()).status == 503


async def test_a_copy_purged_during_the_failing_fetch_is_not_served(site):
    barrier = Barrier()
    site.origin.on("/", reply(b"old", IF_ERROR), [barrier, DOWN])
    await site.get()
    await site.age(61)
    client = await site.begin()
    await barrier.reached()
    await site.purge("tag", "t")
    barrier.open()

    assert (await client.response()).status == 503


async def test_a_soft_purge_leaves_the_grace(site):
    site.origin.on("/", reply(b"old", WHILE_REFRESHING), reply(b"new", FRESH))
    await site.warm()
    await site.purge("tag", "t", soft=True)

    assert [(await site.warm()).body for _ in range(2)] == [b"old", b"new"]


async def test_a_page_that_is_gone_is_not_served_stale_for_ever(site):
    site.origin.on("/", reply(b"old", WHILE_REFRESHING), reply(b"gone", status=404))
    await site.get()
    await site.age(61)

    assert [(await site.warm()).status for _ in range(2)] == [200, 404]


@pytest.mark.parametrize(
    ("status", "headers", "pause"),
    [
        *((status, {}, BACK_OFF_SECONDS) for status in (400, 408, 425, 429, 431, 503, 507)),
        (200, {"Set-Cookie": "a=b"}, BACK_OFF_SECONDS),
        (429, {"Retry-After": "30"}, 30),
        (503, {"Retry-After": "30", **FRESH}, 30),
        (429, {"Retry-After": "86400"}, LONGEST_BACKOFF),
    ],
)
async def test_a_refresh_that_is_turned_away_backs_off_and_resumes(site, status, headers, pause):
    turned_away = reply(b"no", headers, status=status)
    site.origin.on("/", reply(b"old", WHILE_REFRESHING), turned_away, reply(b"new", FRESH))
    await site.get()
    await site.age(61)
    await site.warm()
    await site.age(pause - BACK_OFF_SECONDS)

    assert ((await site.warm()).body, site.fetches) == (b"old", 2)
    await site.age(BACK_OFF_SECONDS)
    assert [(await site.warm()).body for _ in range(2)] == [b"old", b"new"]


async def test_a_page_that_is_gone_goes_although_every_client_has_a_cookie(site):
    site.origin.on("/", reply(b"old", WHILE_REFRESHING), reply(b"gone", status=404))
    await site.get()
    await site.age(61)

    assert [(await site.warm("/", {"Cookie": "_ga=1"})).status for _ in range(2)] == [200, 404]
