"""One fetch serves every content coding, and the rest of HTTP stays right."""

import asyncio
import gzip
import threading
import zlib

import pytest

from benchmarks import servers
from tenure.cache.compression import kept
from tenure.content_codings import FREE_EXPANSION, Effort
from tests.support.client import BrokenTransferError, chunk
from tests.support.origin import Barrier, head, reply
from tests.support.pages import ENCODERS, HTML, PRIVATE_HTML, coding, heat, prose, text_of
from tests.support.programs import require
from tests.support.site import serving
from tests.support.waiting import eventually

TEXT = prose(60_000)
TAGGED = {**HTML, "ETag": '"v1"', "Last-Modified": "Mon, 01 Jan 2024 00:00:00 GMT"}
CODINGS = ["gzip", "br", "zstd", None]
GZIP = {"Accept-Encoding": "gzip"}


@pytest.fixture
async def site(start_site):
    return await start_site(caching={"compress": True})


def accepting(name, more=()):
    return {**({"Accept-Encoding": name} if name else {}), **dict(more)}


def negotiating(text, headers=HTML):
    """A script that uses gzip for the requests that accept it."""
    plain = {**headers, "Vary": "Accept-Encoding"}
    zipped = reply(gzip.compress(text), {**plain, "Content-Encoding": "gzip"})
    return lambda asked: (
        zipped if "gzip" in asked.headers.get("accept-encoding", "") else reply(text, plain)
    )


@pytest.mark.parametrize("size", [2000, 400_000])
@pytest.mark.parametrize("origin_compresses", [False, True])
async def test_one_fetch_serves_every_coding(site, size, origin_compresses):
    text, held = prose(size), Barrier()
    plain = reply(text, {**HTML, "Vary": "Accept-Encoding"})
    site.origin.on("/", [held, negotiating(text) if origin_compresses else plain])

    crowd = asyncio.gather(*(site.get("/", accepting(name)) for name in reversed(CODINGS)))
    await site.waiting(3)
    held.open()
    answers = [*reversed(await crowd)]
    answers += [await site.warm("/", accepting(name)) for name in CODINGS]
    await heat(site, "/", GZIP)
    answers += [await site.get("/", accepting(name)) for name in CODINGS]

    for name, response in zip(CODINGS * 3, answers, strict=True):
        assert (coding(response), text_of(response)) == (name, text)
        assert response.headers["vary"] == "Accept-Encoding"
        assert name is None or len(response.body) < size * 0.7
    assert (site.asked("accept-encoding"), len(site.proxy.stored())) == (["gzip"], 1)
    assert site.body_memory == 0


async def test_a_hot_object_is_compressed_once_in_a_thread_and_that_is_counted(site, monkeypatch):
    site.origin.on("/", reply(TEXT, HTML))
    await heat(site)
    weight = site.proxy.metrics.hot_tier_bytes.labels()
    before, encode, calls = weight.value, kept.encode, []

    def noting(data, name, effort):
        calls.append((effort, threading.current_thread() is threading.main_thread()))
        return encode(data, name, effort)

    monkeypatch.setattr(kept, "encode", noting)
    await site.crowd(10, "/", GZIP)
    response = await heat(site, "/", GZIP)

    assert calls == [(Effort.THOROUGH, False)]
    assert weight.value == before + len(response.body)
    await site.purge("url", "site.example/")
    assert weight.value == 0


@pytest.mark.parametrize("bypass", [False, True])
async def test_each_coding_has_an_etag_that_works_in_conditions(start_site, bypass):
    site = await start_site(caching={"compress": True, "bypass": bypass})
    site.origin.on("/", serving(TEXT, {**TAGGED, "Content-Digest": "sha-256=:x:"}))
    whole = {name: await site.warm("/", accepting(name)) for name in CODINGS}
    etags = {name: response.headers["etag"] for name, response in whole.items()}
    assert len(set(etags.values())) == 4
    assert ["content-digest" in each.headers for each in whole.values()] == [0, 0, 0, 1]

    for name, etag in etags.items():
        response = await site.get("/", accepting(name, {"If-None-Match": etag}))
        assert (response.status, response.headers["etag"]) == (304, etag)
        assert response.headers["vary"] == "Accept-Encoding"
        short = await site.get("/", accepting(name), method="HEAD")
        assert (coding(short), short.headers["etag"]) == (name, etag)
        if length := short.headers.get("content-length"):
            assert int(length) == len((await site.get("/", accepting(name))).body)
    assert (await site.get("/", {"If-None-Match": etags["br"]})).body == TEXT
    await site.get("/", {"If-Match": etags["br"]}, method="PUT", body=b"new")
    assert site.asked("if-match")[-1] == '"v1"'


@pytest.mark.parametrize("bypass", [False, True])
@pytest.mark.http1_only
async def test_a_range_never_continues_another_coding(start_site, bypass):
    site = await start_site(caching={"compress": True, "bypass": bypass})
    part = serving(TEXT, TAGGED)
    site.origin.on(
        "/",
        lambda asked: reply(TEXT, TAGGED) if "W/" in asked.headers.get("if-range", "") else part,
    )
    ours = (await (site.get if bypass else lambda *a: heat(site, *a))("/", GZIP)).headers["etag"]
    ranged = {**GZIP, "Range": "bytes=10-19"}

    for more in ({}, {"If-Range": '"v1"'}):
        response = await site.get("/", ranged | more)
        assert (response.status, coding(response), response.body) == (206, None, TEXT[10:20])
    for validator in (ours, TAGGED["Last-Modified"]):
        response = await site.get("/", ranged | {"If-Range": validator})
        assert (response.status, text_of(response)) == (200, TEXT)


async def test_a_range_of_an_origins_gzip_is_of_what_the_client_can_read(site):
    site.origin.on("/", negotiating(TEXT))
    stored = (await site.warm("/", GZIP)).body

    assert (await site.get("/", {**GZIP, "Range": "bytes=0-9"})).body == stored[:10]
    assert (await site.get("/", {"Range": "bytes=0-9"})).body == TEXT[:10]


@pytest.mark.http1_only
async def test_a_passed_range_in_a_coding_that_the_client_cannot_read_is_decoded(start_site):
    site, data = await start_site(caching={"compress": True, "bypass": True}), gzip.compress(TEXT)
    site.origin.on("/", serving(data, {**TAGGED, "Content-Encoding": "gzip"}))

    part = await site.get("/", {**GZIP, "Range": "bytes=0-9"})
    assert (part.status, coding(part), part.body) == (206, "gzip", data[:10])
    whole = await site.get("/", {"Range": "bytes=0-9"})
    assert (whole.status, coding(whole), whole.body) == (200, None, TEXT)
    assert site.asked("range") == ["bytes=0-9", "bytes=0-9", None]


@pytest.mark.parametrize(
    ("fields", "asked", "size"),
    [
        ({"Content-Type": "image/png"}, {}, 5000),
        ({"Cache-Control": "max-age=60, no-transform"}, {}, 5000),
        ({}, {"Cache-Control": "no-transform"}, 5000),
        ({}, {}, 100),
    ],
)
@pytest.mark.http1_only
async def test_what_is_sent_as_it_is(site, fields, asked, size):
    site.origin.on("/", reply(TEXT[:size], {**TAGGED, **fields}))
    first = await site.get("/", GZIP | asked)
    await heat(site, "/", GZIP)

    for response in (first, await site.get("/", GZIP | asked)):
        assert (response.body, response.headers["etag"]) == (TEXT[:size], '"v1"')


@pytest.mark.http1_only
async def test_with_no_transform_each_client_gets_the_origins_own_coding(site):
    site.origin.on("/", negotiating(TEXT, {**HTML, "Cache-Control": "max-age=60, no-transform"}))

    for name in (None, "gzip") * 3:
        response = await site.warm("/", accepting(name))
        assert (coding(response), text_of(response)) == (name, TEXT)
    assert len(site.proxy.stored()) == 2


@pytest.mark.http1_only
async def test_an_unknown_coding_is_passed_on_and_not_asked_for_twice_alike(site):
    site.origin.on("/", reply(TEXT, {**HTML, "Content-Encoding": "UTF-8"}))

    for _ in range(2):
        response = await site.warm("/", GZIP)
        assert (coding(response), response.body) == ("UTF-8", TEXT)
    assert site.fetches == 1


@pytest.mark.http1_only
async def test_a_worker_without_compress_does_not_send_a_coding_unasked(site, start_site):
    site.origin.on("/", negotiating(TEXT))
    await site.warm()

    other = await start_site(origin=site.origin)
    assert (await other.get()).body == TEXT


@pytest.mark.parametrize(
    ("fields", "asked", "method"),
    [
        ({"Cache-Control": "private"}, {}, "GET"),
        ({"Cache-Control": "no-store"}, {}, "GET"),
        ({"Set-Cookie": "a=b"}, {}, "GET"),
        ({}, {"Authorization": "Bearer x"}, "GET"),
        ({}, {"Cookie": "login=1"}, "GET"),
        ({"Vary": "Cookie"}, {"Cookie": "token=1"}, "GET"),
        ({}, {}, "POST"),
    ],
)
@pytest.mark.http1_only
async def test_a_private_response_is_compressed_only_on_request(start_site, fields, asked, method):
    rules = [{"path": "/allowed", "compress_private": True}]
    site = await start_site(caching={"compress": True, "bypass_cookies": ["login"], "rules": rules})
    for path in ("/", "/allowed"):
        site.origin.on(path, reply(TEXT, {**HTML, **fields}))

    for path, expected in (("/", None), ("/allowed", "gzip")) * 4:
        response = await site.get(path, GZIP | asked, method=method)
        await site.settle()
        assert (coding(response), text_of(response)) == (expected, TEXT)


@pytest.mark.http1_only
async def test_a_shared_page_is_compressed_whatever_the_cookies_and_set_headers(start_site):
    caching = {"drop_cookies": ["_ga"], "set_headers": {"Cache-Control": "no-store"}}
    site = await start_site(caching={"compress": True, **caching})
    site.origin.on("/", reply(TEXT, HTML))
    site.origin.on("/varied", reply(TEXT, {**HTML, "Vary": "Cookie"}))

    for path, cookie in (("/", "theme=dark"), ("/varied", "_ga=1")):
        headers = {**GZIP, "Cookie": cookie}
        assert coding(await site.get(path, headers)) == "gzip"
        assert coding(await heat(site, path, headers)) == "gzip"


@pytest.mark.parametrize("name", ENCODERS)
@pytest.mark.http1_only
async def test_a_private_body_keeps_the_origins_coding_or_is_decoded(site, name):
    data = ENCODERS[name](TEXT)
    site.origin.on("/", reply(data, {**PRIVATE_HTML, "Content-Encoding": name}))

    assert (await site.get("/", accepting(name))).body == data
    other = await site.get("/", accepting("br" if name == "gzip" else "gzip"))
    assert (coding(other), other.body) == (None, TEXT)


@pytest.mark.parametrize(("kind", "expected"), [("text/html", "gzip"), ("text/event-stream", None)])
async def test_a_stream_is_not_held_back(site, kind, expected):
    held = Barrier()
    start = head({**HTML, "Content-Type": kind}, chunked=True)
    site.origin.on("/", [start, chunk(b"first"), held, chunk(b"last"), chunk(b"")])
    client = await site.begin("/", GZIP)
    response = await client.head()
    pieces, decoder = client.pieces(response), zlib.decompressobj(31)
    read = decoder.decompress if expected else bytes

    assert (coding(response), read(await anext(pieces))) == (expected, b"first")
    held.open()
    assert b"".join([read(piece) async for piece in pieces]) == b"last"
    assert decoder.eof == bool(expected)


@pytest.mark.parametrize("damage", ["cut", "checksum", "expansion"])
async def test_a_body_that_cannot_be_decoded_is_a_broken_transfer(site, damage):
    data = gzip.compress(bytes(3 * FREE_EXPANSION) if damage == "expansion" else TEXT)
    data = {"cut": data[:-20], "checksum": data[:-8] + bytes(8)}.get(damage, data)
    site.origin.on("/", reply(data, {**HTML, "Content-Encoding": "gzip"}))

    with pytest.raises(BrokenTransferError):
        await site.get()
    assert (await heat(site, "/", GZIP)).body == data
    with pytest.raises(BrokenTransferError):
        await site.get()
    await eventually(lambda: site.body_memory == 0)


async def test_a_stream_goes_uncompressed_while_memory_is_short(start_site):
    config = {"clients": {"max_body_memory": "1MiB"}}
    site, held = await start_site(caching={"compress": True}, config=config), Barrier()
    site.origin.on("/", [head(HTML, chunked=True), chunk(TEXT), held, chunk(b"")])

    heads = [await (await site.begin("/", GZIP)).head() for _ in range(2)]

    assert list(map(coding, heads)) == ["gzip", None]
    held.open()


@pytest.mark.parametrize("size", [600_000, 3_000_000], ids=["one piece", "several"])
async def test_stalled_clients_of_a_decoded_body_leave_room_for_fetches(start_site, size):
    config = {"clients": {"max_body_memory": "6MiB"}, "cache": {"hot_tier": 0}}
    site, text = await start_site(caching={"compress": True}, config=config), prose(size)
    site.origin.on("/", negotiating(text))
    site.origin.on("/other", reply(TEXT, HTML))
    await site.warm("/", GZIP)
    clients = []
    for _ in range(14):
        before = site.body_memory
        clients.append(await site.stall())
        await eventually(lambda before=before: site.body_memory > before)

    assert (await site.get("/other")).body == TEXT
    responses = await asyncio.gather(*(client.resume().response() for client in clients))
    assert all(response.body == text for response in responses)
    await eventually(lambda: site.body_memory == 0)


@pytest.mark.parametrize("directives", ["", "gzip on;"])
async def test_curl_gets_small_pages_from_an_nginx_origin(start_proxy, tmp_path, directives):
    curl, _ = require("curl"), require("nginx")
    (tmp_path / "page.html").write_bytes(TEXT)

    async def size_on_the_wire(*options):
        command = [curl, "-sS", "--noproxy", "*", "-o", tmp_path / "got", "-w", "%{size_download}"]
        process = await asyncio.create_subprocess_exec(
            *command, *options, f"{proxy.url}/page.html", stdout=asyncio.subprocess.PIPE
        )
        size, _ = await process.communicate()
        assert (process.returncode, (tmp_path / "got").read_bytes()) == (0, TEXT)
        return int(size)

    with servers.nginx(f"root {tmp_path}; expires 1h; {directives}") as origin:
        caching = {"compress": True, "bypass_cookies": ["login"]}
        proxy = await start_proxy(
            {"publishers": {"site": {"origins": [origin.url], "caching": caching}}}
        )
        assert await size_on_the_wire() == len(TEXT)
        for name in ENCODERS:
            size = await size_on_the_wire("--compressed", "-H", f"Accept-Encoding: {name}")
            assert size < len(TEXT) / 2
        signed_in = await size_on_the_wire("--compressed", "-b", "login=1")
        assert (signed_in < len(TEXT) / 2) == bool(directives)
