"""Several responses for one URL."""

import gzip
import itertools

import pytest

from tests.support.origin import Barrier, reply
from tests.support.site import FRESH, TAGGED
from tests.support.waiting import eventually

GZIP = {"Accept-Encoding": "gzip, deflate"}
VARY = {**FRESH, "Vary": "Accept-Encoding"}


def compressing(zipped=VARY, plain=VARY):
    def answer(request):
        if "gzip" in request.headers.get("accept-encoding", "").replace("gzip;q=0", ""):
            return reply(gzip.compress(b"page"), {**zipped, "Content-Encoding": "gzip"})
        return reply(b"page", plain)

    return answer


@pytest.mark.parametrize("second", [{}, {"Accept-Encoding": "br"}, {"Accept-Encoding": "gzip;q=0"}])
@pytest.mark.parametrize("headers", [VARY, FRESH], ids=["with Vary", "Vary forgotten"])
async def test_a_client_that_does_not_accept_gzip_gets_a_body_it_can_read(
    start_site, headers, second
):
    site = await start_site()
    site.origin.on("/", compressing(headers, headers))
    await site.warm("/", GZIP)

    assert (await site.warm("/", second)).body == b"page"
    assert gzip.decompress((await site.get("/", GZIP)).body) == b"page"
    assert (await site.get("/", second)).body == b"page"
    assert site.fetches == 2


async def test_browsers_that_list_different_codings_share_one_copy(site):
    site.origin.on("/", compressing())
    await site.warm("/", GZIP)
    response = await site.get("/", {"Accept-Encoding": "gzip, deflate, br, zstd"})

    assert gzip.decompress(response.body) == b"page"
    assert (len(site.proxy.stored()), site.results) == (1, {"miss": 1, "hit": 1})


async def test_a_plain_client_that_came_first_does_not_cost_browsers_their_compression(site):
    site.origin.on("/", compressing())
    await site.warm()
    response = await site.get("/", GZIP)

    assert response.headers["content-encoding"] == "gzip"
    assert response.headers["cache-status"].startswith("Tenure; fwd=vary-miss")


async def test_a_url_purge_removes_every_variant(site):
    site.origin.on("/", compressing())
    await site.warm("/", GZIP)
    await site.warm()

    assert await site.purge("url", "site.example/") == 2
    await site.warm("/", GZIP)
    await site.warm()
    assert site.results == {"miss": 4}


async def test_waiters_regroup_by_variant(site):
    first, others = Barrier(), Barrier()

    def translated(request):
        return reply(request.headers["x-language"].encode(), {**FRESH, "Vary": "X-Language"})

    site.origin.on("/", [first, translated], [others, translated])
    languages = ["en", "de", "fr"] * 4
    clients = [await site.begin("/", {"X-Language": language}) for language in languages]
    await site.waiting(11)
    first.open()
    await others.reached(2)
    others.open()

    assert [(await client.response()).body.decode() for client in clients] == languages
    assert (site.fetches, site.waits["other_variant"]) == (3, 8)


async def test_a_stale_variant_does_not_outlive_a_change_of_coding(site):
    brotli = reply(b"new", {**VARY, "Content-Encoding": "br"})
    site.origin.on("/", reply(b"old", {**VARY, "Content-Encoding": "gzip", "ETag": '"a"'}), brotli)
    offer = {"Accept-Encoding": "gzip, br;q=0.5"}
    await site.get("/", offer)
    await site.age(61)

    assert [(await site.warm("/", offer)).body for _ in range(2)] == [b"new", b"new"]
    assert site.fetches == 2


def echoing(name="Origin", always=None, headers=FRESH):
    """Like S3 with Origin: it names the header in Vary only if it has used its value."""

    def answer(request):
        value = request.headers.get(name.lower(), "refused")
        varies = [*filter(None, [always]), *([] if value == "refused" else [name])]
        fields = {**headers, "Vary": ", ".join(varies)} if varies else dict(headers)
        if value != "refused":
            fields["Access-Control-Allow-Origin"] = value
        return reply(b"page", fields, status=304 if "if-none-match" in request.headers else 200)

    return answer


async def allowed(site, value, name="Origin", **more):
    response = await site.warm("/", {name: value, **more} if value else more)
    return response.headers.get("access-control-allow-origin")


@pytest.mark.parametrize(
    ("name", "always"),
    [
        ("Origin", None),
        ("Origin", "Accept"),
        ("Accept-Language", None),
        ("Cookie", "Accept-Encoding"),
    ],
)
async def test_a_header_that_is_in_vary_only_when_it_is_used(start_site, name, always):
    one = await start_site()
    other = await start_site(origin=one.origin)
    for number, order in enumerate(itertools.permutations([None, "refused", "b"])):
        path = f"/{number}"
        one.origin.on(path, echoing(name, always))
        for site, value in zip(itertools.cycle([one, other, one]), ["a", *order] * 3):
            response = await site.warm(path, {name: value} if value else {})
            expected = None if value == "refused" else value
            assert response.headers.get("access-control-allow-origin") == expected
        assert len(one.origin.requests_for(path)) == 4


async def test_a_hot_copy_without_vary_answers_only_requests_without_the_header(site):
    site.origin.on("/", echoing())
    await allowed(site, "a")

    async def is_hot():
        await allowed(site, None)
        await site.settle()
        return any(hot.until for hot in site.proxy.worker.handler.hot.index.by_id.values())

    await eventually(is_hot)
    assert [await allowed(site, value) for value in (None, None, "a", "b")] == [
        None,
        None,
        "a",
        "b",
    ]
    assert await site.purge("url", "site.example/") == 3


async def test_a_variant_that_a_revalidation_reveals_is_kept(site):
    site.origin.on("/", echoing(headers=TAGGED))
    await allowed(site, None)
    await site.age(61)

    assert [await allowed(site, value) for value in ("a", None, "a")] == ["a", None, "a"]
    assert site.results["hit"] == 1


async def test_a_slow_response_without_vary_does_not_displace_a_variant(start_site):
    one = await start_site()
    other = await start_site(origin=one.origin, caching={"shared_fetch_timeout": "10ms"})
    barrier = Barrier()
    one.origin.on("/", [barrier, echoing()], echoing())
    slow = await one.begin()
    await barrier.reached()
    await allowed(other, "a")
    barrier.open()
    await slow.response()
    await one.settle()

    assert (await allowed(one, "a"), one.fetches) == ("a", 2)


async def test_a_url_that_stops_varying_has_one_copy_again(site):
    site.origin.on("/", echoing(), echoing(), reply(b"page", FRESH))
    await allowed(site, "a")
    await allowed(site, None)
    await allowed(site, "a", Pragma="no-cache")

    assert [await allowed(site, value) for value in (None, "a", "b")] == [None] * 3
    assert ([each.variant for each in site.proxy.stored()], site.fetches) == ([b""], 3)


async def test_an_error_for_one_variant_leaves_the_others(site):
    site.origin.on("/", echoing(), echoing(), reply(b"", FRESH, status=403))
    await allowed(site, "a")
    await allowed(site, "b")
    await allowed(site, "a", Pragma="no-cache")

    assert (await allowed(site, "b"), site.fetches) == ("b", 3)
