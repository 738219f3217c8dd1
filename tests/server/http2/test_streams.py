"""Responses, flow control, time-outs, limits and shutdown on HTTP/2 connections."""

import asyncio
import struct

import pytest
from h2.errors import ErrorCodes

from tests.support.client import chunk
from tests.support.gateway import wired
from tests.support.http2 import StreamResetError, narrow_socket
from tests.support.origin import CLOSE, Barrier, head, reply
from tests.support.site import MIB, noise
from tests.support.waiting import eventually

LARGE = noise(8 * MIB)
EVENTS = {"Content-Type": "text/event-stream"}


def frame(kind, flags, stream, payload=b""):
    return struct.pack("!I", len(payload))[1:] + struct.pack("!BBI", kind, flags, stream) + payload


def the_connection(gateway):
    [connection] = gateway.listeners._frontend.connections
    return connection


async def test_an_origins_odd_head_does_not_break_the_stream():
    odd = (
        b"HTTP/1.1 103 Early Hints\r\nLink: </a.css>\r\nConnection: keep-alive\r\n\r\n"
        b"HTTP/1.1 299 \xe9\r\nConnection: X-Hop\r\nX-Hop: 1\r\nKeep-Alive: timeout=5\r\n"
        b"Upgrade: h2,h2c\r\nTE: gzip\r\nX-Spaces : \ta\x01b \t\r\nX-Folded: a\r\n b\r\n"
        b"X-Empty:\r\nSet-Cookie: a=\xe9\r\nSet-Cookie: b=2\r\nX-Long: %b\r\n"
        b"Transfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\nX-Trailer: 1\r\n\r\n" % (b"~" * 30_000)
    )
    async with wired() as (gateway, origin), gateway.http2_client() as client:
        origin.on("/", odd)
        response = await client.request("/")
        assert (response.status, response.body) == (299, b"ok")
        assert [(x.status, x.headers["link"]) for x in response.interim] == [(103, "</a.css>")]
        assert response.all("set-cookie") == ["a=\xe9", "b=2"]
        assert (response.headers["x-spaces"], response.headers["x-folded"]) == ("a b", "a b")


async def test_responses_without_content_end_their_streams():
    async with wired() as (gateway, origin), gateway.http2_client() as client:
        assert (await client.request("/", method="HEAD")).headers["content-length"] == "2"
        for status in (204, 304):
            origin.on("/", head(status=status, length=0))
            assert "content-length" not in (await client.request("/")).headers
        await eventually(lambda: not the_connection(gateway)._streams.by_id)


@pytest.mark.parametrize(
    "script", [[head(length=9), b"half"], [head(chunked=True), chunk(b"half")]]
)
async def test_a_broken_body_resets_only_its_stream(script):
    async with wired() as (gateway, origin), gateway.http2_client() as client:
        origin.on("/broken", [*script, barrier := Barrier(), CLOSE])
        stream = client.send("/broken")
        await stream.head()
        assert await anext(stream.pieces()) == b"half"
        barrier.open()
        assert await stream.reset_code() == ErrorCodes.INTERNAL_ERROR
        assert (await client.request("/")).body == b"ok"


async def test_a_cancelled_stream_frees_its_origin_and_is_logged(tmp_path):
    log = tmp_path / "log"
    async with wired(access_log={"path": log}) as (gateway, origin):
        gateway.handler.ready["/hit"] = b"hit"
        origin.on("/slow", barrier := Barrier())
        async with gateway.http2_client() as client:
            stream = client.send("/slow")
            await barrier.reached()
            stream.cancel()
            assert await origin.requests[0].reader.read() == b""
            await client.request("/hit")
    first, second = log.read_text().splitlines()
    assert '"GET /slow HTTP/2.0" 499 0' in first
    assert '"GET /hit HTTP/2.0" 200 3' in second


async def test_a_stalled_stream_holds_up_no_other_and_holds_little():
    async with wired() as (gateway, origin), gateway.http2_client(window=2**14) as client:
        origin.on("/large", reply(LARGE))
        gateway.handler.ready["/hit"] = LARGE[: 2**17]
        stalled = [client.send(target) for target in ("/large", "/hit", "/hit")]
        for stream in stalled:
            await stream.head()
        for _ in range(20):
            assert (await client.request("/")).body == b"ok"
        assert the_connection(gateway)._session.queued() < MIB
        client.resume()
        bodies = [b"".join([piece async for piece in each.pieces()]) for each in stalled]
        assert bodies == [LARGE, LARGE[: 2**17], LARGE[: 2**17]]


async def test_a_client_that_reads_nothing_holds_little_and_can_still_cancel():
    async with wired() as (gateway, origin):
        origin.on("/large", reply(LARGE))
        async with gateway.http2_client(sock=narrow_socket(gateway.port)) as client:
            await client.round_trip()
            client.transport.pause_reading()
            cancelled, kept = client.send("/large"), client.send("/large")
            connection = the_connection(gateway)
            await eventually(lambda: connection.backlog and connection._session.queued(kept.id))
            cancelled.cancel()
            await eventually(lambda: list(connection._streams.by_id) == [kept.id])
            assert connection.backlog + connection._session.queued() < 2 * MIB
            client.transport.resume_reading()
            assert (await kept.response()).body == LARGE


async def test_a_stalled_upload_is_held_back_and_holds_up_no_other():
    async with wired() as (gateway, origin), gateway.http2_client() as client:
        origin.on("/stalled", barrier := Barrier(), read_body=False)
        stalled = client.send("/stalled", method="PUT", body=LARGE * 4)
        await barrier.reached()
        assert (await client.request("/", method="PUT", body=LARGE)).body == b"ok"
        assert origin.requests[-1].body == LARGE
        assert stalled.unsent
        assert (
            the_connection(gateway)._streams.by_id[stalled.id].exchange.body.buffer.size <= MIB // 2
        )


async def test_an_upload_that_is_answered_early_is_stopped_without_an_error(monkeypatch):
    monkeypatch.setattr("tenure.server.http2.open_streams._LINGER_SECONDS", 0)
    limits = {"max_body_size": 10, "stall_timeout": 1}
    async with wired(clients=limits) as (gateway, _), gateway.http2_client() as client:
        stream = client.send("/", {"content-length": 99}, method="PUT", body=b"some", end=False)
        assert (await stream.response()).status == 413
        assert await stream.reset_code() == ErrorCodes.NO_ERROR


async def test_stalled_streams_time_out_while_others_move():
    limits = {"stall_timeout": 0.2}
    async with (
        wired(clients=limits) as (gateway, origin),
        gateway.http2_client(window=99) as client,
    ):
        origin.on("/large", reply(LARGE))
        origin.on("/events", [head(EVENTS, chunked=True), barrier := Barrier(), chunk(b"late")])
        gateway.handler.ready["/hit"] = bytes(1000)
        events, large, hit = map(client.send, ("/events", "/large", "/hit"))
        upload = client.send("/", method="PUT", body=b"some", end=False)
        assert (await upload.response()).status == 408
        await eventually(lambda: gateway.client_errors("too_slow") >= 3)
        assert [await large.reset_code(), await hit.reset_code()] == [ErrorCodes.CANCEL] * 2
        barrier.open()
        await events.head()
        assert await anext(events.pieces()) == b"late"


@pytest.mark.parametrize("limit", ["head_timeout", "idle_timeout"])
async def test_pings_do_not_keep_an_idle_connection_open(limit):
    async with wired(clients={limit: 0.2}) as (gateway, _), gateway.http2_client() as client:
        if limit == "idle_timeout":
            await client.request("/")

        def ended():
            client.h2.ping(bytes(8))
            client.flush()
            return client.closed.is_set()

        await eventually(ended)
        assert [code for _, code in client.goaways] == [ErrorCodes.NO_ERROR] * 2


async def test_a_drain_loses_no_request_that_was_on_its_way():
    async with wired() as (gateway, origin), gateway.http2_client() as client:
        origin.on("/slow", [barrier := Barrier(), reply(b"slow")])
        origin.on("/events", [head(EVENTS, chunked=True), Barrier()])
        slow, events = client.send("/slow"), client.send("/events")
        await events.head()
        client.transport.pause_reading()
        draining = asyncio.create_task(gateway.listeners.drain())
        await eventually(lambda: the_connection(gateway)._retiring_since)
        late = client.send("/")
        client.transport.resume_reading()
        assert (await late.response()).body == b"ok"
        with pytest.raises(StreamResetError):
            await anext(events.pieces())
        await eventually(lambda: len(client.goaways) == 2)
        assert client.goaways == [(2**31 - 1, 0), (late.id, 0)]
        barrier.open()
        assert (await slow.response()).body == b"slow"
        await client.closed.wait()
        await draining


async def test_a_request_behind_the_last_goaway_is_not_passed_on(monkeypatch):
    monkeypatch.setattr("tenure.server.http2.connection._PING_SECONDS", 60)
    async with wired() as (gateway, origin), gateway.http2_client() as client:
        await client.request("/")
        client.transport.pause_reading()
        draining = asyncio.create_task(gateway.listeners.drain())
        await eventually(lambda: the_connection(gateway)._retiring_since)
        gateway.handler.ready["/"] = b"hit"
        client.transport.write(frame(6, 1, 0, bytes(8)) + frame(1, 5, 3, b"\x82\x86\x84\x01\x01a"))
        await eventually(lambda: the_connection(gateway).closing)
        client.leave()
        await draining
        assert len(origin.requests) == 1
        assert gateway.metrics.requests.labels("site", "hit").value == 0


async def test_a_silent_client_is_told_the_last_stream_before_the_close(monkeypatch):
    monkeypatch.setattr("tenure.server.http2.connection._PING_SECONDS", 0)
    async with wired() as (gateway, _), gateway.http2_client() as client:
        await client.request("/")
        client.transport.pause_reading()
        await gateway.listeners.drain()
        client.transport.resume_reading()
        await client.closed.wait()
        assert client.goaways == [(2**31 - 1, 0), (1, 0)]


async def test_a_hundred_streams_run_at_once_and_no_more():
    async with wired() as (gateway, origin), gateway.http2_client() as client:
        origin.on("/", [barrier := Barrier(), reply(b"ok")])
        await client.round_trip()
        assert client.h2.remote_settings.max_concurrent_streams == 100
        assert not client.h2.remote_settings.enable_connect_protocol
        for _ in range(100):
            client.send("/")
        await barrier.reached(100)
        client.transport.write(frame(1, 5, 201, b"\x82\x86\x84\x01\x01a"))
        await client.closed.wait()
        assert client.goaways[-1][1] == ErrorCodes.PROTOCOL_ERROR
        assert len(origin.requests) == 100


async def test_large_heads_cannot_fill_every_stream():
    async with (
        wired(clients={"max_head_size": 4096}) as (gateway, origin),
        gateway.http2_client() as client,
    ):
        origin.on("/", [barrier := Barrier(), reply(b"ok")])
        streams = [client.send("/", {"x": "a" * 3500}) for _ in range(25)]
        assert await streams[-1].reset_code() == ErrorCodes.REFUSED_STREAM
        barrier.open()
        for stream in streams[:16]:
            assert (await stream.response()).body == b"ok"
        assert (await client.request("/", {"x": "a" * 3500})).body == b"ok"


def resets():
    request, cancel = b"\x82\x86\x84\x01\x01a", struct.pack("!I", 8)
    return b"".join(frame(1, 5, id, request) + frame(3, 0, id, cancel) for id in range(1, 6000, 2))


FLOODS = {
    "resets": resets(),
    "continuations": frame(1, 1, 1, b"\x82") + frame(9, 0, 1) * 100,
    "settings": frame(4, 0, 0) * 5000,
    "unknown frames": frame(0xEE, 0, 0) * 20_000,
}


@pytest.mark.parametrize("kind", FLOODS)
async def test_a_flood_of_frames_ends_its_connection(kind):
    async with wired() as (gateway, origin), gateway.client() as client:
        client.write(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + frame(4, 0, 0) + FLOODS[kind])
        await client.reader.read()
        assert gateway.client_errors("http2_limit") == 1
        assert len(origin.requests) < 10
        assert (await gateway.fetch("/")).body == b"ok"
