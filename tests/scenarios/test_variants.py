"""Several responses for one URL."""

import gzip

import pytest

from tests.support.origin import Barrier, reply
from tests.support.site import FRESH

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
