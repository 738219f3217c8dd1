"""Many clients, one fetch."""

import asyncio
import time

import pytest

from tenure.cache.request.flow import MOST_SESSIONS
from tests.support.client import BrokenTransferError, chunk
from tests.support.origin import CLOSE, RESET, Barrier, head, reply
from tests.support.site import FRESH, MIB, TAGGED, in_halves, noise
from tests.support.waiting import eventually


async def test_a_thousand_clients_make_one_origin_request(site, many_files):
    barrier = Barrier()
    site.origin.on("/", [barrier, reply(b"page", FRESH)])
    crowd = site.crowd(1000)
    await site.waiting(999)
    barrier.open()
    responses = await crowd

    assert {response.body for response in responses} == {b"page"}
    assert sum("collapsed" in each.headers["cache-status"] for each in responses) == 999
    assert (site.fetches, site.results) == (1, {"miss": 1, "shared": 999})


async def test_two_workers_make_one_origin_request(start_site):
    one = await start_site()
    other = await start_site(origin=one.origin)
    barrier = Barrier()
    one.origin.on("/", [barrier, reply(b"page", FRESH)])
    first = one.crowd(3)
    await barrier.reached()
    second = other.crowd(3)
    await other.waiting(2)
    barrier.open()

    assert {response.body for response in await first + await second} == {b"page"}
    assert one.fetches == 1


async def test_clients_share_one_revalidation(site):
    barrier = Barrier()
    site.origin.on("/", reply(b"page", TAGGED), [barrier, reply(status=304)])
    await site.get()
    await site.age(61)
    crowd = site.crowd(5)
    await site.waiting(4)
    barrier.open()

    assert {(response.status, response.body) for response in await crowd} == {(200, b"page")}
    assert (site.fetches, site.results) == (2, {"miss": 1, "revalidated": 1, "shared": 4})


async def test_a_late_client_streams_the_body_as_it_arrives(site):
    barrier = Barrier()
    site.origin.on("/", in_halves(b"firstlater", barrier))
    await (await site.begin()).head()
    late = await site.begin()
    pieces = late.pieces(await late.head())

    assert await anext(pieces) == b"first"
    barrier.open()
    assert await anext(pieces) == b"later"
    assert site.fetches == 1


async def test_a_client_that_reads_nothing_slows_nobody(site):
    body, barrier = noise(20 * MIB), Barrier()
    site.origin.on("/", [barrier, reply(body, FRESH)])
    stalled = await site.begin()
    await barrier.reached()
    quick = site.crowd(1)
    await site.waiting(1)
    barrier.open()

    assert (await quick)[0].body == body
    await site.settle()
    assert len(site.proxy.stored()) == 1
    assert (await stalled.response()).body == body
    assert site.fetches == 1


@pytest.mark.parametrize("before_head", [True, False])
async def test_a_fetch_outlives_the_client_that_began_it(site, before_head):
    body, barrier = noise(2 * MIB), Barrier()
    site.origin.on("/", [barrier, reply(body, FRESH)] if before_head else in_halves(body, barrier))
    client = await site.begin()
    await barrier.reached()
    client.leave()
    await eventually(lambda: site.results)
    barrier.open()
    await site.settle()

    assert (await site.get()).body == body
    assert (site.fetches, site.results["hit"]) == (1, 1)


async def test_a_private_response_whose_client_has_left_is_dropped(site):
    barrier = Barrier()
    site.origin.on("/", [barrier, head({"Cache-Control": "private"}, length=10), b"half"])
    client = await site.begin()
    await barrier.reached()
    client.leave()
    await eventually(lambda: site.results)
    barrier.open()

    assert await eventually(lambda: site.origin.open_connections == 0)


@pytest.mark.parametrize("ending", [CLOSE, RESET], ids=["close", "reset"])
@pytest.mark.parametrize(
    "start",
    [head(FRESH, length=8) + b"half", head(FRESH, chunked=True) + chunk(b"half")],
    ids=["length", "chunked"],
)
async def test_an_origin_that_dies_halfway_breaks_the_transfer_and_stores_nothing(
    site, start, ending
):
    barrier = Barrier()
    site.origin.on("/", [start, barrier, ending], reply(b"complete", FRESH))
    clients = [await site.begin(), await site.begin()]
    heads = [await client.head() for client in clients]
    barrier.open()

    for client, received in zip(clients, heads, strict=True):
        with pytest.raises(BrokenTransferError):
            [piece async for piece in client.pieces(received)]
    await site.settle()
    assert (site.proxy.stored(), site.refusals) == ([], {"incomplete": 1})
    assert (await site.get()).body == b"complete"


async def test_waiters_on_a_hung_fetch_are_released_at_the_deadline(start_site):
    site = await start_site(caching={"shared_fetch_timeout": "300ms"})
    hang = Barrier()
    site.origin.on("/", [hang, CLOSE], reply(b"page", FRESH))
    await site.begin()
    await hang.reached()

    assert {response.body for response in await site.crowd(20)} == {b"page"}
    assert (await site.get()).body == b"page"
    assert (site.fetches, site.waits["timed_out"]) == (2, 1)
    hang.open()


async def test_waiters_stay_with_a_slow_fetch_when_the_origin_refuses_a_second(start_site):
    site = await start_site(caching={"shared_fetch_timeout": "200ms"})
    slow = Barrier()
    site.origin.on("/", [slow, reply(b"page", FRESH)], reply(status=503))
    crowd = site.crowd(50)
    await eventually(lambda: site.results)
    slow.open()
    statuses = [response.status for response in await crowd]

    assert statuses.count(200) == 50 - (site.fetches - 1) > 25


async def test_a_body_that_has_stalled_takes_no_more_clients(start_site):
    site = await start_site(caching={"shared_fetch_timeout": "20ms"})
    hang = Barrier()
    site.origin.on("/", in_halves(b"slow", [hang, CLOSE]), reply(b"page", FRESH))
    await (await site.begin()).head()

    async def fetched_again():
        await (await site.begin()).head()
        return site.fetches == 2

    await eventually(fetched_again)
    assert (await site.get()).body == b"page"
    hang.open()


@pytest.mark.parametrize(("second", "status"), [(reply(b"page", FRESH), 200), (CLOSE, 502)])
async def test_waiters_on_a_failed_fetch_share_one_more(site, second, status):
    first, retry = Barrier(), Barrier()
    site.origin.on("/", [first, b"garbage\r\n\r\n", CLOSE], [retry, second])
    leader = await site.begin()
    await first.reached()
    crowd = site.crowd(5)
    await site.waiting(5)
    first.open()
    await retry.reached()
    await site.waiting(4)
    retry.open()

    assert (await leader.response()).status == 502
    assert {response.status for response in await crowd} == {status}
    assert site.fetches == 2


@pytest.mark.parametrize(
    ("failure", "status"),
    [
        (reply(b"for ann", {"Retry-After": "7"}, status=503), 503),
        (reply(b"for ann", status=520), 502),
        ([b"garbage\r\n\r\n", CLOSE], 502),
    ],
    ids=["503", "520", "garbage"],
)
async def test_a_crowd_behind_a_failing_origin_asks_it_twice(site, many_files, failure, status):
    barrier = Barrier()
    site.origin.on("/", [barrier, failure], failure)
    crowd = site.crowd(500)
    await site.waiting(499)
    barrier.open()
    ours = [response for response in await crowd if response.body != b"for ann"]

    assert len(ours) >= 498
    assert {response.status for response in ours} == {status}
    assert ours[-1].headers.get("retry-after") == ("7" if status == 503 else None)
    assert site.fetches == 2


@pytest.mark.parametrize(
    "failure", [reply(status=503), [head(FRESH, length=9) + b"half", CLOSE]], ids=["503", "cut"]
)
async def test_a_crowd_shares_the_fetch_that_follows_a_failure(site, many_files, failure):
    barrier = Barrier()
    site.origin.on("/", [barrier, failure], reply(b"page", FRESH))
    crowd = asyncio.gather(*(site.get() for _ in range(300)), return_exceptions=True)
    await site.waiting(299)
    barrier.open()

    # Those that were woken before the body broke have been sent its head.
    assert sum(getattr(each, "body", None) == b"page" for each in await crowd) >= 100
    assert site.fetches == 2


@pytest.mark.parametrize("stage", ["head", "body"])
async def test_a_worker_that_was_held_up_does_not_take_the_origin_for_late(start_site, stage):
    site = await start_site(caching={"shared_fetch_timeout": "1s"})
    barrier = Barrier()
    script = [barrier, reply(b"page", FRESH)] if stage == "head" else in_halves(b"page", barrier)
    site.origin.on("/", script)
    clients = [await site.begin(), await site.begin()]
    await barrier.reached()
    time.sleep(1.2)
    clients.append(await site.begin())
    await site.get("/other")
    barrier.open()

    assert [(await client.response()).body for client in clients] == [b"page"] * 3
    assert len(site.origin.requests_for("/")) == 1


@pytest.mark.parametrize(
    "credential",
    [
        "Authorization: Bearer {}",
        "Cookie: _ga=1; sessionid={}",
        "Cookie: connect.sid={}",
        "Cookie: .AspNetCore.Identity.Application={}",
        "X-Api-Key: {}",
        "X-Goog-Api-Key: {}",
    ],
)
async def test_users_who_long_poll_one_url_reach_the_origin_at_once_and_unchanged(site, credential):
    name, value = credential.split(": ")
    barrier, own = Barrier(), {"If-None-Match": '"seen"', "Range": "bytes=5-"}
    site.origin.on("/", [barrier, reply(status=304)])
    clients = [await site.begin("/", {name: value.format(user), **own}) for user in range(6)]
    await barrier.reached(6)
    barrier.open()

    assert [(await client.response()).status for client in clients] == [304] * 6
    assert (site.asked("if-none-match"), site.asked("range")) == (['"seen"'] * 6, ["bytes=5-"] * 6)
    assert site.waits == {}


async def test_signed_in_users_do_not_wait_behind_a_fetch_or_get_each_others_pages(site):
    hung, users = Barrier(), [f"user {number}" for number in range(2 * MOST_SESSIONS)]
    site.origin.on(
        "/", [hung, CLOSE], lambda asked: reply(asked.headers["authorization"].encode(), FRESH)
    )
    await site.begin()
    await hung.reached()
    responses = await asyncio.gather(*(site.get("/", {"Authorization": user}) for user in users))

    assert [response.body.decode() for response in responses] == users
    assert (site.refusals, site.waits) == ({"authorization": len(users)}, {})
    hung.open()


@pytest.mark.parametrize(("own", "sent"), [({}, '"v1"'), ({"If-None-Match": '"v0"'}, '"v0"')])
async def test_a_public_copy_is_revalidated_for_a_user_who_has_no_conditions(site, own, sent):
    public = {**TAGGED, "Cache-Control": "public, max-age=60"}
    site.origin.on("/", reply(b"page", public), reply(status=304))
    await site.get()
    await site.age(61)

    assert (await site.get("/", {"Authorization": "ann", **own})).status == (304 if own else 200)
    assert site.asked("if-none-match") == [None, sent]


@pytest.mark.parametrize(
    ("cookie", "fetches"),
    [
        ("_ga={0}; _hjSession_1={0}; _uetsid={0}; csrftoken={0}; consent={0}", 1),
        ("PHPSESSID={0}", MOST_SESSIONS + 1),
    ],
    ids=["analytics", "sessions"],
)
async def test_a_crowd_with_differing_cookies_does_not_flood_the_origin(site, cookie, fetches):
    barrier = Barrier()
    site.origin.on("/", [barrier, reply(b"page", FRESH)])
    crowd = asyncio.gather(*(site.get("/", {"Cookie": cookie.format(n)}) for n in range(50)))
    await site.waiting(50 - fetches)
    barrier.open()

    assert {response.body for response in await crowd} == {b"page"}
    assert site.fetches == fetches


async def test_a_url_known_to_be_uncacheable_does_not_queue_until_it_changes(site):
    barrier, private = Barrier(), reply(b"mine", {"Cache-Control": "private"})
    site.origin.on("/", private, *[[barrier, private]] * 5, reply(b"ours", FRESH))
    await site.get()
    crowd = site.crowd(5)
    await barrier.reached(5)
    barrier.open()
    await crowd

    assert [(await site.get()).body for _ in range(2)] == [b"ours", b"ours"]
    assert (site.fetches, site.waits) == (7, {})


async def test_without_redis_every_request_is_answered_and_fetches_are_shared(
    start_site, own_redis
):
    site = await start_site(redis=own_redis)
    barrier = Barrier()
    site.origin.on("/", [barrier, reply(b"page", FRESH)])
    site.origin.on("/form", reply(b"done"))
    await asyncio.to_thread(own_redis.stop)
    crowd = site.crowd(10)
    await site.waiting(9)
    barrier.open()

    assert {response.body for response in await crowd} == {b"page"}
    assert site.fetches == 1
    assert (await site.get("/form", method="POST", body=b"a")).body == b"done"


async def test_a_few_waiters_each_get_the_origins_own_error_page(site):
    barrier, maintenance = Barrier(), reply(b"back soon", status=503)
    site.origin.on("/", [barrier, maintenance], maintenance)
    crowd = site.crowd(10)
    await site.waiting(9)
    barrier.open()

    assert [response.body for response in await crowd] == [b"back soon"] * 10
