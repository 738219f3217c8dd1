"""Pages are assembled from fragments, each of which goes through the cache by itself."""

import asyncio
import gzip

import pytest

from tenure.cache.esi import assembler, limits, parts
from tenure.cache.fetch import fill
from tests.support.client import BrokenTransferError, fetch
from tests.support.messages import request
from tests.support.origin import CLOSE, Barrier, Origin, head, reply
from tests.support.pages import HTML, PRIVATE_HTML, coding, heat, include, prose, text_of
from tests.support.site import MIB, serving
from tests.support.waiting import eventually

MARKED = {"Surrogate-Control": 'content="ESI/1.0"'}


@pytest.fixture(autouse=True)
def patient_head(monkeypatch):
    """On a busy machine, a page that is not meant to be streamed could be."""
    monkeypatch.setattr(assembler, "HEAD_WAIT", 30)


@pytest.fixture
def streaming(patient_head, monkeypatch):
    monkeypatch.setattr(assembler, "HEAD_WAIT", 0)


@pytest.fixture
async def site(start_site):
    return await start_site(caching={"esi": True})


def page(site, *sources, headers=HTML, path="/"):
    site.origin.on(path, reply(b"<p>" + b"|".join(map(include, sources)) + b"</p>", headers))


def greeting(asked):
    return reply(asked.headers.get("cookie", "nobody").encode(), PRIVATE_HTML)


def lifetimes(response):
    pairs = (each.partition("=") for each in response.headers["cache-control"].split(", "))
    return {name: int(value) if value else True for name, _, value in pairs}


def failures(site):
    return site._counts(site.proxy.metrics.esi_failures)


async def test_each_fragment_has_its_own_freshness_and_tags_even_on_a_hot_page(site):
    page(site, "/clock", "/menu")
    brief = {**HTML, "Cache-Control": "max-age=20"}
    site.origin.on("/clock", reply(b"1", brief), reply(b"2", brief))
    site.origin.on("/menu", reply(b"a", {**HTML, "xkey": "menu"}), reply(b"b", HTML))

    assert (await site.get()).body == b"<p>1|a</p>"
    assert (await heat(site)).body == b"<p>1|a</p>"
    await site.purge("tag", "menu")
    assert (await site.get()).body == (await heat(site)).body == b"<p>1|b</p>"
    await site.age(30)
    assert (await site.get()).body == b"<p>2|b</p>"
    assert [len(site.origin.requests_for(path)) for path in ("/", "/clock", "/menu")] == [1, 2, 2]


async def test_a_hot_page_counts_a_request_for_each_of_its_objects(site):
    page(site, "/outer")
    page(site, "/inner", path="/outer")
    site.origin.on("/inner", reply(b"x", HTML))
    await heat(site)
    await site.settle()
    before, hits = site.results["hit"], site.proxy.worker.manager.hits

    assert (await site.get()).body == b"<p><p>x</p></p>"
    assert site.results["hit"] == before + 3
    hits.pending.clear()
    assert site.proxy.worker.handler.answer_at_once(request(host="site.example"), False)
    assert [each.count for each in hits.pending.values()] == [1, 1, 1]


async def test_a_private_fragment_gets_the_cookies_that_the_shell_drops(start_site):
    rules = [{"path": "/me", "drop_cookies": []}]
    site = await start_site(caching={"esi": True, "drop_cookies": ["user"], "rules": rules})
    page(site, "/me")
    site.origin.on("/me", greeting)

    for name in ("ann", "bob", "cy", "di"):
        response = await site.get("/", {"Cookie": f"user={name}"})
        await site.settle()
        assert response.body == b"<p>user=%b</p>" % name.encode()
        assert response.headers["cache-control"] == "private, no-store"
    assert [each.headers.get("cookie") for each in site.origin.requests_for("/")] == [None]


async def test_a_hot_fragment_is_not_given_to_a_visitor_who_bypasses_it(start_site):
    rules = [{"path": "/me", "bypass_cookies": ["user"]}]
    site = await start_site(caching={"esi": True, "rules": rules})
    page(site, "/me")
    site.origin.on("/me", reply(b"guest", HTML), greeting)
    await heat(site)

    assert (await site.get("/", {"Cookie": "user=ann"})).body == b"<p>user=ann</p>"


async def test_fragments_are_fetched_side_by_side_and_streamed_in_order(site, streaming):
    first, second = Barrier(), Barrier()
    page(site, "/1", "/2")
    site.origin.on("/1", [first, reply(b"one", HTML)])
    site.origin.on("/2", [second, reply(b"two", HTML)])

    client = await site.begin()
    response = await client.head()
    pieces = client.pieces(response)
    await asyncio.gather(first.reached(), second.reached())
    assert await anext(pieces) == b"<p>"
    second.open()
    await eventually(lambda: len(site.proxy.stored()) == 2)
    first.open()

    assert b"".join([piece async for piece in pieces]) == b"one|two</p>"
    assert response.headers["cache-control"] == "private, no-store"


async def test_a_crowd_shares_the_fetches_and_shells_leave_the_budget_to_fragments(start_site):
    config = {"clients": {"max_origin_requests": 1}}
    tight = await start_site(caching={"esi": True}, proxy={"max_connections": 1}, config=config)
    page(tight, "/me", headers=PRIVATE_HTML, path="/mine")
    tight.origin.on("/me", greeting)
    assert (await tight.get("/mine")).body == b"<p>nobody</p>"

    site, held = await start_site(caching={"esi": True}), Barrier()
    page(site, "/slow")
    site.origin.on("/slow", [held, reply(b"x", HTML)])
    crowd = site.crowd(20)
    await held.reached()
    await site.waiting(19)
    held.open()
    assert {response.body for response in await crowd} == {b"<p>x</p>"}
    assert site.fetches == 2


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"Cache-Control": "max-age=20"}, {"max-age": 20}),
        ({"Cache-Control": "public, s-maxage=30"}, {"max-age": 0, "s-maxage": 30}),
        ({"Cache-Control": "max-age=40", "Age": "20"}, {"max-age": 20}),
        ({"Cache-Control": "max-age=90, must-revalidate"}, {"max-age": 60, "must-revalidate": 1}),
        ({"Surrogate-Control": "max-age=20+600"}, {"max-age": 60, "s-maxage": 20}),
        ({"CDN-Cache-Control": "max-age=20"}, {"max-age": 20}),
        ({"Cache-Control": "no-cache", "ETag": '"f"'}, {"no-cache": 1, "max-age": 0}),
        ({"Set-Cookie": "a=b"}, {"private": 1, "no-store": 1}),
    ],
)
@pytest.mark.http1_only
async def test_the_page_is_as_cacheable_as_its_strictest_part(site, fields, expected):
    generous = {"CDN-Cache-Control": "max-age=900", "Surrogate-Control": "max-age=900"}
    page(site, "/f", headers={**HTML, **generous, "Expires": "Fri, 01 Jan 2100 00:00:00 GMT"})
    site.origin.on("/f", reply(b"x", {**HTML, "Vary": "Accept-Language", **fields}))

    for _ in range(5):
        response = await site.get()
        await site.settle()
        found = lifetimes(response)
        assert found.keys() == expected.keys()
        assert all(value - 10 < found[name] <= value for name, value in expected.items())
        assert "no-store" in found or response.headers["vary"] == "Accept-Language"
        gone = {"cdn-cache-control", "surrogate-control", "expires", "age", "set-cookie"}
        assert gone.isdisjoint(response.headers)


@pytest.mark.http1_only
async def test_set_headers_cannot_make_a_page_outlast_a_part(start_site):
    public = {"Cache-Control": "public, max-age=3600"}
    site = await start_site(caching={"esi": True, "set_headers": public})
    page(site, "/f")
    page(site, "/me", path="/mine")
    site.origin.on("/f", reply(b"x", {**HTML, "Cache-Control": "max-age=20"}))
    site.origin.on("/me", greeting)

    assert 0 < lifetimes(await site.get())["max-age"] <= 20
    assert (await site.get("/mine")).headers["cache-control"] == "private, no-store"


@pytest.mark.parametrize("kind", ["stored", "private", "bypassed"])
async def test_conditions_ranges_and_head_never_apply_to_the_shell(start_site, kind):
    site = await start_site(caching={"esi": True, "bypass": kind == "bypassed"})
    fields = {**(PRIVATE_HTML if kind == "private" else HTML), "ETag": '"shell"'}
    fields |= {"Last-Modified": "Mon, 01 Jan 2024 00:00:00 GMT", "Accept-Ranges": "bytes"}
    site.origin.on("/", serving(b"<p>" + include("/f"), fields))
    site.origin.on("/f", serving(b"fragment", {**HTML, "ETag": '"shell"'}))
    asked = [
        {"Range": "bytes=5-9"},
        {"If-None-Match": '"shell"'},
        {"If-Modified-Since": "Tue, 01 Jan 2030 00:00:00 GMT"},
        {"Range": "bytes=0-1", "If-Range": '"shell"'},
    ]

    for headers in asked * 2:
        short = await site.get("/", headers, method="HEAD")
        response = await site.get("/", headers)
        await site.settle()
        assert (response.status, short.status, response.body) == (200, 200, b"<p>fragment")
        assert short.headers.get("content-length", "11") == "11"
        for each in (response, short):
            assert {"etag", "last-modified", "accept-ranges"}.isdisjoint(each.headers)


async def test_an_error_page_that_answers_a_post_is_assembled_with_plain_gets(site):
    site.origin.on("/form", reply(b"<p>" + include("part"), HTML, status=422))
    site.origin.on("/part", greeting)

    headers = {"Cookie": "a=b", "Content-Type": "text/plain"}
    response = await site.get("/form", headers, method="POST", body=b"data")

    assert (response.status, response.body) == (422, b"<p>a=b")
    asked = site.origin.requests_for("/part")[0]
    assert (asked.method, asked.body, asked.headers.get("content-type")) == ("GET", b"", None)


@pytest.mark.parametrize("compress", [False, True])
async def test_parts_that_the_origin_has_compressed_are_decoded(start_site, compress):
    site = await start_site(caching={"esi": True, "compress": compress})
    zipped, text = {**HTML, "Content-Encoding": "gzip"}, prose(30_000)
    site.origin.on("/", reply(gzip.compress(b"<p>" + include("/f")), zipped))
    site.origin.on("/f", reply(gzip.compress(text), zipped))

    accepts = {"Accept-Encoding": "gzip"}
    for response in (await site.get("/", accepts), await heat(site, "/", accepts)):
        assert text_of(response) == b"<p>" + text
        assert coding(response) == ("gzip" if compress else None)
    assert site.fetches == 2


async def test_a_page_with_a_private_part_is_not_compressed(start_site):
    site = await start_site(caching={"esi": True, "compress": True})
    page(site, "/text", "/me")
    site.origin.on("/text", reply(prose(5000), HTML))
    site.origin.on("/me", greeting)

    assert coding(await site.get("/", {"Accept-Encoding": "gzip"})) is None


FAILING = {
    "status": reply(b"oops", HTML, status=500),
    "redirect": reply(b"", {"Location": "/"}, status=302),
    "cut": [head(HTML, length=100), b"half", CLOSE],
    "corrupt": reply(b"not gzip", {**HTML, "Content-Encoding": "gzip"}),
    "nested": reply(b"<b>" + include("/missing"), HTML),
}


@pytest.mark.parametrize("failure", FAILING)
@pytest.mark.http1_only
async def test_a_failed_include_takes_its_alt_or_is_skipped_or_fails_the_page(site, failure):
    site.origin.on("/bad", FAILING[failure])
    site.origin.on("/good", reply(b"good", HTML))
    site.origin.on("/alt", reply(b"<p>" + include("/bad", 'alt="/good"'), HTML))
    site.origin.on("/skip", reply(b"<p>" + include("/bad", 'onerror="continue"') + b".", HTML))
    page(site, "/bad")

    for path, body in (("/alt", b"<p>good"), ("/skip", b"<p>.")):
        response = await site.get(path)
        assert (response.body, response.headers["cache-control"]) == (body, "private, no-store")
    response = await site.get()
    assert (response.status, response.headers["cache-control"]) == (502, "no-store")
    assert sum(failures(site).values()) == 3


async def test_a_failure_after_the_head_breaks_the_transfer(site, streaming):
    held = Barrier()
    page(site, "/bad")
    site.origin.on("/bad", [held, FAILING["status"]])

    client = await site.begin()
    response = await client.head()
    held.open()

    with pytest.raises(BrokenTransferError):
        _ = [piece async for piece in client.pieces(response)]


async def test_a_client_that_leaves_ends_its_fragments_and_frees_their_memory(site, streaming):
    held = Barrier()
    page(site, "/big", "/held")
    site.origin.on("/big", reply(prose(MIB), PRIVATE_HTML))
    site.origin.on("/held", [head(PRIVATE_HTML, length=10), b"x", held])

    client = await site.stall()
    await held.reached()
    await eventually(lambda: site.body_memory >= MIB)
    client.leave()

    await eventually(lambda: site.body_memory == 0)


async def test_only_the_publishers_own_urls_are_included(start_proxy):
    async with Origin() as ours, Origin(reply(b"theirs", HTML)) as theirs:
        site = {"hosts": ["site.example", "static.example"], "origins": [ours.url]}
        publishers = {
            "site": {**site, "caching": {"esi": True}},
            "other": {"hosts": ["other.example"], "origins": [theirs.url]},
        }
        proxy = await start_proxy({"publishers": publishers})
        for _ in range(4):
            await fetch(proxy.port, "/f", {"Host": "other.example"})
            await proxy.settle()
        sources = ["https://static.example/f", "http://other.example/f", f"{theirs.url}/f"]
        sources += ["ftp://site.example/f", "http://site.example@other.example/f"]
        ours.on("/f", lambda request: reply(request.headers["host"].encode(), HTML))
        for number, src in enumerate(sources):
            ours.on(f"/{number}", reply(b"<p>" + include(src, 'onerror="continue"'), HTML))
            for _ in range(4):
                response = await fetch(proxy.port, f"/{number}")
                await proxy.settle()
                assert response.body == (b"<p>" if number else b"<p>static.example")
        assert len(theirs.requests) == 1


async def test_a_source_cannot_add_to_the_request_and_a_signed_query_arrives_as_written(site):
    signed = "/_fragment?_path=_format%3Dhtml%26id%3D1&_hash=a%2Bb%3D"
    page(site, "/a b\r\nX-Added: 1", signed.replace("&", "&amp;"))
    site.origin.on(signed, reply(b"signed", HTML))
    site.origin.on("/a%20b%0D%0AX-Added:%201", reply(b"quoted", HTML))

    assert (await site.get()).body == b"<p>quoted|signed</p>"


@pytest.mark.http1_only
async def test_loops_and_pages_past_a_limit_fail_with_their_cause(site, monkeypatch):
    monkeypatch.setattr(limits, "MOST_BYTES", MIB)
    page(site, "/loop", "/loop", path="/loop")
    site.origin.on("/depth", lambda request: reply(b"<p>" + include(request.target + "x"), HTML))
    page(site, *["/wide"] * 30, path="/count")
    page(site, *["/f"] * 30, path="/wide")
    page(site, "/half", "/half", "/half", path="/size")
    site.origin.on("/half", reply(prose(MIB // 2), HTML))
    site.origin.on("/f", reply(b"x", HTML))

    for cause in ("loop", "depth", "count", "size"):
        response = await site.get(f"/{cause}?")
        assert response.status == 502
        assert response.headers["cache-status"].endswith(f"detail=esi_{cause}")
    assert len(site.origin.requests_for("/depth")) == 1 + limits.MOST_DEPTH
    await eventually(lambda: site.body_memory == 0)


@pytest.mark.parametrize("fields", [HTML, PRIVATE_HTML])
@pytest.mark.http1_only
async def test_a_page_without_tags_is_left_as_it_is_however_large(site, monkeypatch, fields):
    for module in (limits, parts):
        monkeypatch.setattr(module, "MOST_BYTES", MIB // 2)
    for path, body in (("/small", prose(100)), ("/large", prose(MIB))):
        site.origin.on(path, serving(body, {**fields, "ETag": '"1"'}))
        for _ in range(2):
            assert (await site.warm(path)).body == body
        assert (await site.get(path, {"If-None-Match": '"1"'})).status == 304
        assert (await site.get(path, {"Range": "bytes=3-5"})).body == body[3:6]
    site.origin.on("/", reply(include("/small") + prose(MIB), fields))
    assert (await site.get()).status == 502


@pytest.mark.parametrize(
    ("caching", "fields", "start", "assembled"),
    [
        ({}, {}, b"text ", True),
        ({}, {"Content-Type": "text/plain"}, b"", False),
        ({}, {"Content-Type": "image/svg+xml"}, b"", False),
        ({}, {"Content-Type": "application/rss+xml; charset=utf-8"}, b"<rss>", True),
        ({}, {"Content-Type": None}, b"\n<p>", True),
        ({}, {"Content-Type": None}, b"PK", False),
        ({}, {"Content-Disposition": "attachment"}, b"", False),
        ({}, {}, b'{"comment": "', False),
        ({}, {"Content-Type": "application/json", **MARKED}, b'{"a": ', True),
        ({"esi_marked_only": True}, {}, b"", False),
        ({"esi_marked_only": True, "surrogate_control": True}, MARKED, b"", True),
        ({"esi": False}, MARKED, b"", False),
    ],
)
@pytest.mark.http1_only
async def test_which_responses_are_shells(start_site, caching, fields, start, assembled):
    site = await start_site(caching={"esi": True, **caching})
    fields = {name: value for name, value in (HTML | fields).items() if value}
    site.origin.on("/", reply(start + include("/f"), fields))
    site.origin.on("/f", reply(b"x", HTML))

    for response in (await site.get(), await heat(site)):
        assert response.body == start + (b"x" if assembled else include("/f"))


@pytest.mark.parametrize("stored_with_template", [True, False])
@pytest.mark.http1_only
async def test_a_page_is_parsed_when_it_is_stored(start_site, monkeypatch, stored_with_template):
    if not stored_with_template:
        monkeypatch.setattr(fill, "store_template", lambda *_: asyncio.sleep(0))
    first = await start_site(caching={"esi": True})
    text = prose(MIB)
    first.origin.on("/", reply(text + include("/f"), HTML))
    first.origin.on("/f", reply(b"x", {**HTML, "Content-Type": "text/plain"}))
    await first.warm()
    parse, parsed = parts.parse, []
    monkeypatch.setattr(parts, "parse", lambda text: parsed.append(text) or parse(text))

    other = await start_site(caching={"esi": True}, origin=first.origin)
    for _ in range(4):
        assert (await other.get()).body == text + b"x"
    assert (len(parsed), first.fetches) == (0 if stored_with_template else 1, 2)


@pytest.mark.parametrize("path", ["/", "/large"])
async def test_a_large_part_that_is_purged_while_it_is_read_is_fetched_anew(
    site, monkeypatch, path
):
    page(site, "/large")
    ending = include("/empty") if path == "/" else b""
    site.origin.on("/empty", reply(b"", HTML))
    site.origin.on(path, reply(b"a" * MIB + ending, HTML), reply(b"b" * MIB + ending, HTML))
    await site.warm("/")
    bodies = site.proxy.worker.store.bodies
    read = bodies.read

    async def read_and_purge(stored, piece):
        monkeypatch.setattr(bodies, "read", read)
        data = await read(stored, piece)
        await site.purge("url", f"site.example{path}")
        return data

    monkeypatch.setattr(bodies, "read", read_and_purge)
    assert (await site.get("/")).body.strip(b"</p>") == b"b" * MIB
