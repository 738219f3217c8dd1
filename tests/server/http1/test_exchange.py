import asyncio
import random

import pytest

from tenure.rules.messages import Response
from tests.support.client import BrokenTransferError, chunk
from tests.support.gateway import wired
from tests.support.origin import CLOSE, RESET, Barrier, head, reply
from tests.support.waiting import eventually

EXPECT = {"Expect": "100-continue", "Content-Length": 4}
WEBSOCKET = {"Connection": "keep-alive, Upgrade", "Upgrade": "websocket"}
SWITCH = head({"Connection": "Upgrade", "Upgrade": "websocket"}, status=101)
EVENTS = head({"Content-Type": "text/event-stream"}, chunked=True)


async def echo_bytes(request):
    while data := await request.reader.read(2**16):
        request.writer.write(data)
        await request.writer.drain()
    return [b"bye", CLOSE]


async def echo_chunks(request):
    async for piece in request.pieces():
        request.writer.write(chunk(piece))
        await request.writer.drain()
    return chunk(b"")


@pytest.mark.parametrize(("version", "framing"), [("1.1", "chunked"), ("1.0", None)])
@pytest.mark.parametrize(
    "script", [[head(chunked=True), chunk(b"body"), b"0\r\nA: b\r\n\r\n"], [head(), b"body", CLOSE]]
)
async def test_a_body_of_unknown_length_is_framed_for_the_client(script, version, framing):
    async with wired() as (gateway, origin):
        origin.on("/", script)
        answer = await gateway.fetch("/", {"Connection": "keep-alive"}, version=version)
        assert (answer.body, answer.headers.get("transfer-encoding")) == (b"body", framing)


async def test_head_204_and_304_have_no_body_and_keep_the_connection():
    async with wired() as (gateway, origin), gateway.client() as client:
        origin.on("/204", head(status=204, length=0))
        origin.on("/304", head(status=304, length=7))
        origin.on("/chunked", head(chunked=True))
        assert (await client.request("/", method="HEAD")).headers["content-length"] == "2"
        assert (await client.request("/chunked", method="HEAD")).status == 200
        assert "content-length" not in (await client.request("/204")).headers
        assert (await client.request("/304")).status == 304
        assert (await client.request("/")).body == b"ok"


@pytest.mark.parametrize("version", ["1.1", "1.0"])
@pytest.mark.parametrize(
    ("start", "ending"),
    [
        (head(length=8) + b"half", CLOSE),
        (head(chunked=True) + chunk(b"half"), CLOSE),
        (head(chunked=True) + chunk(b"half"), b"not a size\r\n"),
        (head() + b"half", RESET),
    ],
)
async def test_a_response_that_breaks_off_looks_broken(version, start, ending):
    async with wired() as (gateway, origin), gateway.client() as client:
        origin.on("/", [start, barrier := Barrier(), ending])
        client.send(version=version)
        pieces = client.pieces(await client.head())
        assert await anext(pieces) == b"half"
        barrier.open()
        with pytest.raises(BrokenTransferError):
            await anext(pieces)


async def test_bodies_stream_both_ways_at_once():
    async with wired() as (gateway, origin), gateway.client() as client:
        origin.on("/", [head(chunked=True), echo_chunks], read_body=False)
        client.send("/", {"Transfer-Encoding": "chunked"}, method="POST")
        pieces = client.pieces(await client.head())
        for word in (b"one", b"two"):
            client.write(chunk(word))
            assert await anext(pieces) == word
        large = random.Random(0).randbytes(8 * 2**20)
        client.write(chunk(large) + chunk(b""))
        assert b"".join([piece async for piece in pieces]) == large


async def settled(measure):
    """The value of `measure()` once it has stopped changing."""
    before = None
    while (now := measure()) != before:
        before = now
        await asyncio.sleep(0.05)
    return now


async def test_a_slow_client_holds_the_origin_back_without_timing_it_out():
    size = 64 * 2**20
    async with wired(proxy={"response_timeout": "500ms"}) as (gateway, origin):
        origin.on("/", reply(bytes(size)))
        async with gateway.client() as client:
            client.send()
            answer = await client.head()
            assert (
                await settled(origin.requests[0].writer.transport.get_write_buffer_size) > size / 2
            )
            await asyncio.sleep(0.6)
            assert sum([len(piece) async for piece in client.pieces(answer)]) == size


async def test_a_slow_origin_holds_an_upload_back():
    size, barrier = 64 * 2**20, Barrier()
    async with wired() as (gateway, origin), gateway.client() as client:
        origin.on("/", [barrier, lambda request: request.read_body(), reply()], read_body=False)
        client.send(method="PUT", body=bytes(size))
        await barrier.reached()
        assert await settled(client.writer.transport.get_write_buffer_size) > size / 2
        barrier.open()
        assert (await client.response()).status == 200
        assert len(origin.requests[0].body) == size


@pytest.mark.parametrize("origin_invites", [True, False])
async def test_expect_gets_one_100(origin_invites):
    async with wired() as (gateway, origin), gateway.client() as client:
        if not origin_invites:
            origin.on("/", [lambda request: request.read_body(), reply()], read_body=False)
        client.send("/", EXPECT, method="PUT")
        assert (await client.next_head()).status == 100
        client.write(b"body")
        answer = await client.response()
        assert (answer.status, answer.interim, origin.requests[0].body) == (200, [], b"body")
        assert "connection" not in answer.headers


async def test_an_origin_can_refuse_an_upload_before_it_is_sent(monkeypatch):
    monkeypatch.setattr("tenure.origin.transaction._CONTINUE_SECONDS", 60)
    async with wired() as (gateway, origin), gateway.client() as client:
        origin.on("/", reply(status=401), read_body=False)
        answer = await client.request("/", EXPECT, method="PUT")
        assert (answer.status, answer.interim, answer.headers["connection"]) == (401, [], "close")
        assert (await gateway.fetch("/next")).body == b"ok"
        assert origin.connections == 2


@pytest.mark.parametrize(("version", "hints"), [("1.1", ["</a.css>; rel=preload"]), ("1.0", [])])
async def test_early_hints_reach_clients_that_understand_them(version, hints):
    async with wired() as (gateway, origin):
        origin.on("/", [head({"Link": "</a.css>; rel=preload"}, status=103), reply(b"page")])
        answer = await gateway.fetch(version=version)
        assert [each.headers["link"] for each in answer.interim] == hints
        assert (answer.body, answer.all("link")) == (b"page", [])


async def test_events_arrive_one_by_one_and_stop_when_the_client_leaves():
    first, never = Barrier(), lambda request: request.reader.read()
    async with wired() as (gateway, origin), gateway.client() as client:
        origin.on("/", [EVENTS, first, chunk(b"data: 1\n\n"), never])
        client.send()
        pieces = client.pieces(await client.head())
        first.open()
        assert await anext(pieces) == b"data: 1\n\n"
        client.writer.close()
        await eventually(lambda: not origin.open_connections)


async def test_a_tunnel_carries_early_bytes_bulk_and_a_half_close():
    large = random.Random(0).randbytes(8 * 2**20)
    async with wired() as (gateway, origin), gateway.client() as client:
        origin.on("/", [SWITCH + b"hello ", echo_bytes])
        client.send("/", {**WEBSOCKET, "Upgrade": "h2c, WebSocket"})
        client.write(b"early " + large)
        client.writer.write_eof()
        answer = await client.head()
        assert (answer.status, answer.headers["upgrade"]) == (101, "websocket")
        assert await client.reader.read() == b"hello early " + large + b"bye"
        assert origin.requests[0].headers["upgrade"] == "websocket"


async def test_a_refused_upgrade_opens_no_tunnel():
    async with wired() as (gateway, origin), gateway.client() as client:
        assert (await client.request("/", WEBSOCKET)).body == b"ok"
        await client.request("/next", {"X-Forwarded-Host": "evil.example"})
        assert origin.requests[1].headers["x-forwarded-host"] == "site.example"


async def test_a_silent_tunnel_is_closed():
    async with wired(proxy={"stream_timeout": "50ms"}) as (gateway, origin):
        origin.on("/", [SWITCH, Barrier()])
        async with gateway.client() as client:
            assert (await client.request("/", WEBSOCKET)).status == 101
            assert await client.is_closed()
        assert gateway.origin_errors("timeout") == 0


async def test_a_client_that_leaves_ends_its_origin_request():
    async with wired() as (gateway, origin):
        origin.on("/", lambda request: request.reader.read())
        async with gateway.client() as client:
            client.send()
            await eventually(lambda: origin.requests)
        await eventually(lambda: not origin.open_connections)
        assert gateway.pool.health()[0].busy == 0


async def test_an_upload_that_ends_early_is_rejected():
    async with wired() as (gateway, _), gateway.client() as client:
        client.send("/", {"Content-Length": 9}, method="POST", body=b"half")
        client.writer.write_eof()
        assert (await client.response()).status == 400


async def test_a_handler_that_fails_gives_500(caplog):
    async def fail(exchange):
        raise RuntimeError("a bug")

    async with wired() as (gateway, _):
        gateway.handler.handle = fail
        answer = await gateway.fetch()
    assert (answer.status, b"a bug" in answer.body, "a bug" in caplog.text) == (500, False, True)


@pytest.mark.parametrize("content", [b"1", b"12345"])
async def test_a_body_of_the_wrong_length_is_broken_off(content):
    async def miscount(exchange):
        exchange.start(Response(200, b"OK", []), 3)
        await exchange.write(content)
        exchange.finish()

    async with wired() as (gateway, _):
        gateway.handler.handle = miscount
        with pytest.raises(BrokenTransferError):
            await gateway.fetch()


async def test_requests_and_bytes_are_counted_under_their_result():
    async with wired() as (gateway, _):
        gateway.handler.ready["/hit"] = b"12345"
        for target in ("/hit", "/hit", "/"):
            await gateway.fetch(target)
    metrics = gateway.metrics
    for result, requests, size in (("hit", 2, 10), ("bypass", 1, 2)):
        assert metrics.requests.labels("site", result).value == requests
        assert metrics.response_bytes.labels("site", result).value == size
    assert metrics.request_duration.labels("site").count == 3
    assert metrics.origin_duration.labels("site").count == 1
