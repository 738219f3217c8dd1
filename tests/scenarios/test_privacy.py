"""With default settings, one user never gets another's content."""

import pytest

from tests.support.origin import Barrier, reply
from tests.support.site import FRESH

LONG_AGO = "Mon, 01 Jan 2001 00:00:00 GMT"
PERSONAL = [
    ("Cookie", {"Cache-Control": "private, max-age=60"}, "private"),
    ("Cookie", {"Cache-Control": "no-store, max-age=60"}, "no_store"),
    ("Cookie", {**FRESH, "Set-Cookie": "session=1"}, "set_cookie"),
    ("Cookie", {"Last-Modified": LONG_AGO}, "cookie"),
    ("Cookie", {"Cache-Control": "no-cache", "Last-Modified": LONG_AGO}, "cookie"),
    ("X-Token", {**FRESH, "Vary": "*"}, "vary"),
    ("X-Token", {}, "no_freshness"),
]


def greeting(name, headers):
    return lambda request: reply(request.headers.get(name.lower(), "nobody").encode(), headers)


@pytest.mark.parametrize(("name", "headers", "reason"), PERSONAL)
async def test_waiters_on_a_personal_response_fetch_their_own_side_by_side(
    site, name, headers, reason
):
    first, others = Barrier(), Barrier()
    site.origin.on("/", [first, greeting(name, headers)], [others, greeting(name, headers)])
    users = [f"user={number}" for number in range(6)]
    clients = [await site.begin("/", {name: user}) for user in users]
    await site.waiting(5)
    first.open()
    await others.reached(5)
    others.open()
    responses = [await client.response() for client in clients]
    await site.settle()

    assert [response.body.decode() for response in responses] == users
    assert responses[0].headers["cache-status"].endswith(f"detail={reason}")
    assert (site.refusals, site.waits) == ({reason: 6}, {"unshareable": 5})
    assert site.proxy.stored() == []


async def test_a_response_that_needs_validating_is_not_given_to_waiters(site):
    barrier, headers = Barrier(), {"Cache-Control": "no-cache", "ETag": '"a"'}
    site.origin.on("/", [barrier, greeting("X-Token", headers)])
    clients = [await site.begin("/", {"X-Token": user}) for user in ("ann", "bob")]
    await site.waiting(1)
    barrier.open()

    assert [(await client.response()).body for client in clients] == [b"ann", b"bob"]


async def test_a_signed_in_leader_does_not_stop_the_others_sharing(site):
    barrier = Barrier()
    site.origin.on("/", [barrier, greeting("Authorization", FRESH)])
    leader = await site.begin("/", {"Authorization": "ann"})
    await barrier.reached()
    crowd = site.crowd(5)
    await site.waiting(4)
    await barrier.reached(2)
    barrier.open()

    assert (await leader.response()).body == b"ann"
    assert {response.body for response in await crowd} == {b"nobody"}
    assert site.fetches == 2


async def test_a_signed_in_client_does_not_get_the_anonymous_page_or_evict_it(site):
    site.origin.on("/", greeting("Authorization", FRESH))
    await site.warm()

    assert (await site.warm("/", {"Authorization": "ann"})).body == b"ann"
    assert (await site.get()).body == b"nobody"
    assert site.fetches == 2


async def test_a_field_named_private_goes_only_to_the_client_that_fetched_it(site):
    site.origin.on(
        "/", reply(b"page", {"Cache-Control": 'max-age=60, private="User"', "User": "ann"})
    )

    assert [(await site.get()).all("user") for _ in range(2)] == [["ann"], []]
    assert site.fetches == 1


async def test_a_cookie_set_by_a_304_goes_only_to_the_client_that_asked(site):
    confirmed = reply(b"", {"Set-Cookie": "session=ann"}, status=304)
    site.origin.on("/", reply(b"page", {**FRESH, "ETag": '"a"'}), confirmed, reply(status=304))
    await site.get()
    await site.age(61)

    assert [(await site.warm()).all("set-cookie") for _ in range(3)] == [["session=ann"], [], []]


async def test_a_get_with_a_body_cannot_change_what_others_are_served(site):
    site.origin.on("/", lambda request: reply(request.body or b"plain", FRESH))

    assert (await site.get(body=b"odd")).body == b"odd"
    assert (await site.get()).body == b"plain"
    assert site.refusals == {"request_content": 1}


@pytest.mark.http1_only
async def test_a_header_that_never_reaches_the_origin_names_no_variant(site):
    site.origin.on("/", greeting("X-Plan", {**FRESH, "Vary": "X-Plan"}))

    assert (await site.warm("/", {"X-Plan": "gold", "Connection": "X-Plan"})).body == b"nobody"
    assert (await site.get("/", {"X-Plan": "gold"})).body == b"gold"


async def test_a_forwarding_header_from_a_stranger_names_no_variant(start_site):
    country = {"X-Forwarded-Country": "NZ"}
    direct = await start_site()
    trusting = {"clients": {"trusted_proxies": ["127.0.0.1"]}}
    behind_proxy = await start_site(origin=direct.origin, config=trusting)
    direct.origin.on("/", greeting(*country, {**FRESH, "Vary": "X-Forwarded-Country"}))

    assert (await direct.warm("/", country)).body == b"nobody"
    assert (await behind_proxy.get("/", country)).body == b"NZ"


async def test_private_holds_even_if_the_origin_calls_it_hop_by_hop(site):
    fields = {"Cache-Control": "private", "Connection": "Cache-Control", "ETag": '"1"'}
    site.origin.on("/", reply(b"mine", fields))

    assert (await site.warm()).headers["cache-control"] == "private"
    assert site.proxy.stored() == []


@pytest.mark.parametrize("name", ["Cookie", "Authorization"])
@pytest.mark.parametrize(
    ("status", "headers"),
    [
        (200, {"Cache-Control": "private"}),
        (200, {"Cache-Control": "no-store"}),
        (200, {"Cache-Control": "private", "Set-Cookie": "a=b"}),
        (304, {"Cache-Control": "private"}),
        *((status, {}) for status in (200, 302, 401, 403, 404)),
    ],
)
async def test_a_signed_in_reload_leaves_the_anonymous_copy(site, name, status, headers):
    public = {"Cache-Control": "public, max-age=60, stale-while-revalidate=60", "ETag": '"a"'}
    personal = reply(b"ann", headers, status=status)
    site.origin.on("/", reply(b"nobody", public), personal, reply(b"newer", public))
    await site.warm()
    await site.warm("/", {name: "ann", "Cache-Control": "max-age=0"})

    assert ((await site.get()).body, site.fetches) == (b"nobody", 2)
    await site.age(61)
    assert [(await site.warm()).body for _ in range(2)] == [b"nobody", b"newer"]


async def test_a_users_own_variant_goes_when_the_origin_turns_that_user_away(site):
    site.origin.on("/", reply(b"ann", {**FRESH, "Vary": "Cookie"}), reply(status=403))
    await site.warm("/", {"Cookie": "ann"})
    await site.warm("/", {"Cookie": "ann", "Cache-Control": "no-cache"})

    assert site.proxy.stored() == []
