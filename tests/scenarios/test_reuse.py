"""Hits, misses, freshness and validation."""

import pytest

from tests.support.origin import CLOSE, Barrier, head, reply
from tests.support.site import FRESH, MIB, TAGGED, noise, serving


async def test_a_request_right_after_a_miss_is_a_hit(site):
    site.origin.on("/", reply(b"page", {**FRESH, "Cache-Status": "Upstream; hit"}))
    first, second = await site.get(), await site.get()
    await site.age(10)
    third = await site.get()

    assert first.body == second.body == third.body == b"page"
    assert first.all("cache-status") == [
        "Upstream; hit",
        "Tenure; fwd=uri-miss; fwd-status=200; stored",
    ]
    assert "age" not in first.headers
    assert third.all("cache-status")[1].startswith("Tenure; hit; ttl=4")
    assert 10 <= int(third.headers["age"]) < 20
    assert third.headers["date"] == first.headers["date"]
    assert (site.fetches, site.results) == (1, {"miss": 1, "hit": 2})


@pytest.mark.parametrize("size", [4, MIB])
async def test_a_304_to_our_revalidation_is_a_200_to_a_client_with_no_validators(site, size):
    body = noise(size)
    site.origin.on(
        "/", reply(body, {**TAGGED, "A": "old", "B": "kept"}), reply(b"", {"A": "new"}, status=304)
    )
    await site.get()
    await site.age(61)
    confirmed, later = await site.warm(), await site.get()

    for response in (confirmed, later):
        assert (response.status, response.body) == (200, body)
        assert (response.headers["a"], response.headers["b"]) == ("new", "kept")
    assert confirmed.headers["cache-status"] == "Tenure; fwd=stale; fwd-status=304; stored"
    assert site.asked("if-none-match") == [None, '"v1"']
    assert site.results == {"miss": 1, "revalidated": 1, "hit": 1}


async def test_a_304_about_another_version_is_not_believed(site):
    newer = {**FRESH, "ETag": '"v2"'}
    site.origin.on("/", reply(b"one", TAGGED), reply(b"", newer, status=304), reply(b"two", newer))
    await site.get()
    await site.age(61)

    assert (await site.get()).body == b"two"
    assert site.asked("if-none-match") == [None, '"v1"', None]


@pytest.mark.parametrize("change", [{"Cache-Control": "private"}, {"Vary": "Cookie"}])
async def test_a_304_that_makes_the_object_personal_removes_it(site, change):
    site.origin.on("/", reply(b"page", TAGGED), reply(b"", change, status=304))
    await site.get()
    await site.age(61)

    assert (await site.warm()).body == b"page"
    assert site.proxy.stored() == []


async def test_clients_that_only_send_conditions_still_fill_the_cache(site):
    site.origin.on("/", serving(b"page"))
    conditional = [await site.warm("/", {"If-None-Match": '"v1"'}) for _ in range(2)]
    plain = await site.get()

    assert [(each.status, each.headers["etag"]) for each in conditional] == [(304, '"v1"')] * 2
    assert (plain.status, plain.body) == (200, b"page")
    assert site.asked("if-none-match") == [None]


async def test_a_url_known_to_be_private_gets_the_clients_own_conditions(site):
    site.origin.on("/", serving(b"mine", {"Cache-Control": "private", "ETag": '"v1"'}))
    responses = [await site.get("/", {"If-None-Match": '"v1"'}) for _ in range(2)]

    assert [each.status for each in responses] == [304, 304]
    assert site.asked("if-none-match") == [None, '"v1"']


@pytest.mark.parametrize("size", [4, MIB])
async def test_a_cold_head_leaves_no_empty_object(site, size):
    site.origin.on("/", serving(noise(size)))
    client = await site.begin("/missing")
    await client.response()
    cold = await client.request(method="HEAD")
    whole = await client.request()
    await site.settle()
    warm = await client.request(method="HEAD")
    after = await client.request()

    assert cold.headers["content-length"] == warm.headers["content-length"] == str(size)
    assert whole.body == after.body == noise(size)
    assert [request.method for request in site.origin.requests_for("/")] == ["HEAD", "GET"]


@pytest.mark.parametrize(("etag", "fetches"), [('"v1"', 2), ('"v2"', 3)])
async def test_an_answer_to_head_freshens_the_object_or_removes_it(site, etag, fetches):
    site.origin.on("/", reply(b"page", TAGGED), reply(b"page", {**FRESH, "ETag": etag, "A": "new"}))
    await site.get()
    await site.age(61)
    await site.get(method="HEAD")
    await site.settle()
    response = await site.get()

    assert (response.body, response.headers["a"], site.fetches) == (b"page", "new", fetches)


async def test_age_from_upstream_counts(site):
    site.origin.on("/", reply(b"old", {**FRESH, "Age": "59"}), reply(b"new", FRESH))
    await site.get()
    await site.age(2)

    assert (await site.get()).body == b"new"


async def test_no_cache_is_validated_every_time(site):
    site.origin.on("/", serving(b"page", {"Cache-Control": "no-cache", "ETag": '"v1"'}))

    assert [(await site.get()).body for _ in range(3)] == [b"page"] * 3
    assert site.asked("if-none-match") == [None, '"v1"', '"v1"']


async def test_a_reload_replaces_a_fresh_object(site):
    site.origin.on("/", reply(b"old", FRESH), reply(b"new", FRESH))
    await site.get()
    reloaded = await site.get("/", {"Cache-Control": "no-cache"})

    assert reloaded.headers["cache-status"].startswith("Tenure; fwd=request")
    assert reloaded.body == (await site.get()).body == b"new"


async def test_only_if_cached_never_reaches_the_origin(site):
    site.origin.on("/", reply(b"page", FRESH))
    cold = await site.get("/", {"Cache-Control": "only-if-cached"})
    await site.get()
    warm = await site.get("/", {"Cache-Control": "only-if-cached"})

    assert (cold.status, warm.status, site.fetches) == (504, 200, 1)


@pytest.mark.parametrize(
    ("status", "body"), [(204, b""), (200, b""), (301, b"moved"), (404, b"no")]
)
async def test_other_statuses_and_empty_bodies_are_stored(site, status, body):
    site.origin.on("/", reply(body, FRESH, status=status))
    miss, hit = await site.warm(), await site.get()

    assert (hit.status, hit.body, site.fetches) == (status, body, 1)
    assert hit.headers.get("content-length") == miss.headers.get("content-length")


async def test_early_hints_reach_the_client_that_fetched_and_are_not_stored(site):
    site.origin.on("/", [head({"Link": "</a.css>"}, status=103), reply(b"page", FRESH)])
    miss, hit = await site.warm(), await site.get()

    assert [hint.headers["link"] for hint in miss.interim] == ["</a.css>"]
    assert (hit.interim, hit.all("link")) == ([], [])


async def test_an_unknown_host_gets_a_404(site):
    response = await site.get("/", {"Host": "other.example"})

    assert (response.status, site.fetches) == (404, 0)
    assert response.headers["cache-status"] == "Tenure; detail=no_publisher"


@pytest.mark.parametrize("method", ["GET", "POST"])
@pytest.mark.parametrize(("fault", "status"), [("closed", 502), ("timeout", 504)])
async def test_a_failing_origin_gives_a_gateway_error(start_site, method, fault, status):
    site = await start_site(proxy={"response_timeout": "200ms" if fault == "timeout" else "1m"})
    site.origin.on("/", Barrier() if fault == "timeout" else CLOSE)
    response = await site.get(method=method)

    assert (response.status, site.results) == (status, {"error": 1})
    assert response.headers["cache-status"].endswith(f"detail={fault}")


@pytest.mark.parametrize("method", ["GET", "HEAD"])
async def test_a_confirmation_does_not_turn_a_script_into_a_page(site, method):
    script, page = ({**TAGGED, "Content-Type": kind} for kind in ("text/javascript", "text/html"))
    confirmation = reply(b"code", page, status=304 if method == "GET" else 200)
    site.origin.on("/", reply(b"code", script), confirmation)
    await site.get()
    await site.age(61)
    responses = [await site.get(method=method), await site.get()]

    assert [each.all("content-type") for each in responses] == [["text/javascript"]] * 2
    assert site.results == {"miss": 1, "revalidated": 1, "hit": 1}


@pytest.mark.parametrize(
    ("headers", "stored", "detail"),
    [
        ({**FRESH, "Age": "60"}, "", "too_old"),
        ({**TAGGED, "Age": "600"}, "; stored", "too_old"),
        ({"Expires": "0", "ETag": '"a"'}, "; stored", "never_fresh"),
        ({"Expires": "0"}, "", "no_freshness"),
    ],
)
async def test_a_response_that_arrives_stale_says_why(site, headers, stored, detail):
    site.origin.on("/", reply(b"page", headers))
    status = (await site.warm()).headers["cache-status"]

    assert status == f"Tenure; fwd=uri-miss; fwd-status=200{stored}; detail={detail}"
    assert bool(site.proxy.stored()) is bool(stored)


async def test_an_origin_that_is_slower_than_its_freshness_is_named(site):
    site.origin.on("/", [lambda _: site.proxy.clock.advance(90), reply(b"page", FRESH)])

    assert (await site.get()).headers["cache-status"].endswith("=200; detail=slow_response")


async def test_a_crowd_shares_one_fetch_from_an_origin_whose_clock_is_behind(site):
    barrier = Barrier()
    site.origin.clock = lambda: site.proxy.clock() - 300
    site.origin.on("/", [barrier, reply(b"page", FRESH)])
    crowd = site.crowd(5)
    await site.waiting(4)
    barrier.open()
    statuses = {each.headers["cache-status"].partition("=200; ")[2] for each in await crowd}
    await site.settle()

    assert statuses == {"detail=clock_skew", "collapsed; detail=clock_skew"}
    assert (site.fetches, site.refusals) == (1, {"clock_skew": 1})


async def test_a_head_without_a_validator_does_not_renew_an_old_body(site):
    site.origin.on("/", reply(b"old", FRESH), reply(b"new", FRESH))
    await site.get()
    await site.age(61)
    await site.get(method="HEAD")

    assert (await site.get()).body == b"new"
