"""A request that is like one just answered from memory gets that answer without the rules."""

import re
import time
from pathlib import Path

import pytest

import tenure
from tenure.cache.hot import tier
from tenure.rules.deciding_fields import deciding_fields
from tenure.rules.messages import size_of
from tenure.rules.policy import Policy
from tenure.server.http1.request_heads import MAX_FIELDS
from tests.support.client import Client, encode_head
from tests.support.origin import reply
from tests.support.proxy import Clock
from tests.support.site import FRESH, MIB, TAGGED, serving
from tests.support.waiting import eventually

LINE, HOST = "GET / HTTP/1.1", ("Host", "site.example")
TRUSTING = {"clients": {"trusted_proxies": ["127.0.0.1"]}}


@pytest.fixture(autouse=True)
def still_time(monkeypatch):
    start = time.time()
    monkeypatch.setattr(Clock, "__call__", lambda clock: start + clock.offset)
    monkeypatch.setattr(tier, "LEASE", 1000)


@pytest.fixture
def ruled(monkeypatch):
    """The requests that the hot tier put to the rules."""
    seen, plain_hit = [], tier.plain_hit
    monkeypatch.setattr(
        tier, "plain_hit", lambda *given: seen.append(given[0]) or plain_hit(*given)
    )
    return seen


def memoised(site):
    urls = site.proxy.worker.handler.hot.index.urls.values()
    return [each.response for url in urls for each in url.responses.values()]


async def repeating(site, headers=None, sent=TAGGED):
    site.origin.on("/", serving(b"hello", sent))
    await site.warm("/", headers)
    await site.age(0.25)  # On a whole second, the ttl is about to change.

    async def is_kept():
        await site.get("/", headers)
        await site.settle()
        return memoised(site)

    await eventually(is_kept)


async def test_other_visitors_get_the_same_answer_and_are_counted(start_site, ruled):
    site = await start_site(caching={"bypass_cookies": ["session"]})
    await repeating(site, {"Cookie": "a=1"})
    first, hits = await site.get("/", {"Cookie": "a=1"}), site.results["hit"]
    ruled.clear()

    for visitor in range(5):
        fields = {"User-Agent": f"browser {visitor}", "Cookie": f"a={visitor}"}
        assert await site.get("/", fields) == first

    assert ruled == []
    assert site.results["hit"] == hits + 5


async def test_age_goes_on(site):
    await repeating(site)
    before = int((await site.get()).headers["age"])

    await site.age(1)

    assert int((await site.get()).headers["age"]) == before + 1


@pytest.mark.parametrize(
    ("extra", "status"),
    [
        (b"A b: c\r\n", 400),
        (b"A: b\x00\r\n", 400),
        (b"A: b\nC: d\r\n", 400),
        (b"A: b\r\n folded\r\n", 400),
        (b"Content-Length : 5\r\n", 400),
        (b"HOST: other.example\r\n", 400),
        (b"A:\r\n" * MAX_FIELDS, 431),
        (b"A: %b\r\n" % (b"b" * 70_000), 431),
    ],
    ids=lambda value: repr(value)[:30],
)
@pytest.mark.http1_only
async def test_a_bad_head_is_rejected_however_alike(site, extra, status):
    await repeating(site)

    async with Client(site.proxy.port) as client:
        client.write(encode_head(LINE, [HOST])[:-2] + extra + b"\r\n")
        assert (await client.response()).status == status

    assert (await site.get()).body == b"hello"


@pytest.mark.http1_only
async def test_what_follows_a_head_is_not_lost(site):
    await repeating(site)
    site.origin.on("/next", reply(b"next"))

    async with Client(site.proxy.port) as client:
        for _ in range(2):
            client.write(encode_head(LINE, [HOST]) + encode_head("GET /next HTTP/1.1", [HOST]))
            assert [(await client.response()).body for _ in range(2)] == [b"hello", b"next"]


@pytest.mark.http1_only
async def test_a_request_to_close_is_obeyed_each_time(site):
    await repeating(site)

    for _ in range(2):
        async with Client(site.proxy.port) as client:
            await client.request("/", {"Connection": "close"})
            assert await client.is_closed()


async def test_a_cookie_that_bypasses_is_not_taken_for_another(start_site):
    site = await start_site(caching={"bypass_cookies": ["session"]})
    await repeating(site)
    await site.get("/", {"Cookie": "theme=dark"})

    await site.get("/", {"Cookie": "session=1"})

    assert site.results["bypass"] == 1


async def test_a_header_that_bypasses_is_seen(start_site):
    site = await start_site(caching={"bypass_headers": ["X-Preview"]})
    site.origin.on("/", reply(b"x", FRESH))
    for _ in range(6):
        await site.get()
        await site.settle()
        await site.age(0.01)

    await site.get("/", {"X-Preview": "1"})

    assert site.results["bypass"] == 1


async def test_each_variant_is_memoised_for_its_own_requests(site, ruled):
    varying = {**FRESH, "Vary": "X-Plan.v2"}
    site.origin.on(
        "/", lambda request: reply(request.headers.get("x-plan.v2", "").encode(), varying)
    )

    async def all_are_memoised():
        await site.settle()
        await site.age(0.001)
        ruled.clear()
        for plan in ("free", "paid", ""):
            response = await site.get("/", {"X-Plan.v2": plan} if plan else {})
            assert response.body == plan.encode()
        return not ruled

    await eventually(all_are_memoised)


async def test_cookies_that_are_dropped_do_not_split_a_page_that_varies_by_cookie(
    start_site, ruled
):
    site = await start_site(caching={"drop_cookies": ["_ga"]})
    await repeating(site, {"Cookie": "_ga=0"}, {**FRESH, "Vary": "Cookie"})
    ruled.clear()

    await site.get("/", {"Cookie": "_ga=1"})
    assert (ruled, site.fetches) == ([], 1)

    await site.get("/", {"Cookie": "_ga=1; theme=dark"})
    assert site.fetches == 2


async def test_a_page_that_varies_by_address_is_never_memoised(start_site):
    site = await start_site(config=TRUSTING)
    varying = {**FRESH, "Vary": "X-Real-IP"}
    site.origin.on("/", lambda request: reply(request.headers["x-real-ip"].encode(), varying))

    for address in ["192.0.2.1", "192.0.2.2"] * 6:
        assert (await site.get("/", {"X-Forwarded-For": address})).body == address.encode()
        await site.settle()
        await site.age(0.01)

    assert site.fetches == 2


async def test_a_scheme_that_depends_on_the_hops_is_worked_out_each_time(start_site):
    site = await start_site(config=TRUSTING)
    site.origin.on("/", lambda request: reply(request.headers["x-forwarded-proto"].encode(), FRESH))
    schemes = {"X-Forwarded-Proto": "https, http"}

    for _ in range(6):
        direct = await site.get("/", {**schemes, "X-Forwarded-For": "192.0.2.1"})
        relayed = await site.get("/", {**schemes, "X-Forwarded-For": "192.0.2.1, 127.0.0.1"})
        await site.settle()
        await site.age(0.01)
        assert (direct.body, relayed.body) == (b"http", b"https")


async def test_a_client_cannot_fill_memory_with_large_heads(site):
    await repeating(site, sent={**TAGGED, "Link": "x" * 50_000})

    async with site.client() as client:
        for number in range(200):
            assert (await client.request("/", {"Accept-Encoding": f"c{number}"})).status == 200
            assert 0 < sum(size_of(each.head.fields) for each in memoised(site)) < 5 * MIB


@pytest.mark.http1_only
async def test_a_field_that_is_not_named_as_deciding_changes_no_answer(start_site):
    """Every word that the rules or the parser spell in bytes is tried as a field's name."""
    source = Path(tenure.__file__).parent
    files = [
        *source.glob("rules/*.py"),
        *source.glob("cache/**/*.py"),
        *source.glob("server/**/*.py"),
    ]
    literals = " ".join(re.findall(r'\bb"([^"]*)"', "".join(file.read_text() for file in files)))
    # The parser acts on these before the cache sees the request.
    framing = [
        "connection",
        "content-length",
        "expect",
        "host",
        "max-forwards",
        "transfer-encoding",
        "via",
    ]
    known = {*framing, "accept-encoding", "forwarded", "x-forwarded-proto"}
    known |= {name.decode() for name in deciding_fields(Policy())}
    names = sorted(set(re.findall(r"[a-z][a-z-]+", literals)) - known)
    site = await start_site(config=TRUSTING)
    await repeating(site)
    expected = await site.get()

    assert len(names) > 50
    async with site.client() as client:
        for name in names:
            for value in ("0", "no-cache", "https", '"v1"'):
                site.proxy.worker.handler.hot.index.memo.clear()
                assert await client.request("/", {name: value}) == expected, (name, value)
