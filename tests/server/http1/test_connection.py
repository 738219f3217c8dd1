import asyncio

import pytest

from tests.support.client import chunk
from tests.support.gateway import wired
from tests.support.origin import Barrier, reply
from tests.support.waiting import eventually

HOST = b"Host: site.example\r\n"
POST = b"POST / HTTP/1.1\r\n" + HOST
GET = b"GET / HTTP/1.1\r\n" + HOST


def get(target):
    return b"GET %b HTTP/1.1\r\n%b\r\n" % (target, HOST)


@pytest.mark.parametrize("method", ["GET", "POST", "DELETE", "PROPFIND", "BAN", "m-x.1", "PRI"])
async def test_every_method_passes_with_its_body(method):
    async with wired() as (gateway, origin):
        assert (await gateway.fetch("/", method=method, body=b"content")).body == b"ok"
        assert (origin.requests[0].method, origin.requests[0].body) == (method, b"content")


async def test_targets_and_field_bytes_pass_unchanged():
    targets = ["/a?", "//a/../b/./%2F%zz", "/caf\xc3\xa9?q=\xff", '/{a}|"b"^`\\', "/" + "x" * 20000]
    fields = [("X-Latin", "caf\xe9"), ("x-Empty", ""), ("X-Two", "1"), ("X-Two", "2")]
    async with wired() as (gateway, origin), gateway.client() as client:
        for target in targets:
            origin.on(target, reply(b"", fields))
            assert (await client.request(target, fields)).fields[:4] == fields
        assert [request.target for request in origin.requests] == targets
        assert origin.requests[0].fields[1:5] == fields
        assert origin.connections == 1


async def test_a_body_arrives_though_its_request_asks_for_h2c():
    upgrade = {"Connection": "Upgrade, HTTP2-Settings", "Upgrade": "h2c", "HTTP2-Settings": "AA"}
    async with wired() as (gateway, origin), gateway.client() as client:
        await client.request("/", upgrade, method="POST", body=b"content")
        await client.request("/next", upgrade)
        assert origin.requests[0].body == b"content"
        for request in origin.requests:
            assert not {"upgrade", "http2-settings", "connection"} & request.headers.keys()


async def test_pipelined_answers_keep_their_order():
    barrier = Barrier()
    async with wired() as (gateway, origin), gateway.client() as client:
        origin.on("/slow", [barrier, reply(b"slow")])
        gateway.handler.ready["/hit"] = b"hit"
        client.write(get(b"/slow") + get(b"/hit") * 100 + POST + b"Content-Length: 1\r\n\r\nx\r\n")
        client.write(get(b"/hit"))
        await barrier.reached()
        barrier.open()
        bodies = [(await client.response()).body for _ in range(103)]
        assert bodies == [b"slow", *[b"hit"] * 100, b"ok", b"hit"]


async def test_a_client_that_pipelines_and_does_not_read_is_not_answered_ahead():
    async with wired() as (gateway, _), gateway.client() as client:
        gateway.handler.ready["/big"] = bytes(2**20)
        answered = gateway.metrics.requests.labels("site", "hit")
        client.write(get(b"/big") * 200)
        await eventually(lambda: answered.value)
        await gateway.fetch()
        assert answered.value < 50
        for _ in range(200):
            assert len((await client.response()).body) == 2**20


async def test_a_half_closed_client_gets_all_its_answers():
    async with wired() as (gateway, _), gateway.client() as client:
        gateway.handler.ready["/hit"] = b"hit"
        client.write(get(b"/") + get(b"/hit") + POST + b"Content-Length: 1\r\n\r\nx")
        client.writer.write_eof()
        assert [(await client.response()).body for _ in range(3)] == [b"ok", b"hit", b"ok"]
        assert await client.is_closed()


@pytest.mark.parametrize("target", ["/", "/hit"])
@pytest.mark.parametrize(
    ("version", "asked", "told"),
    [
        ("1.0", {}, "close"),
        ("1.1", {"Connection": "Close"}, "close"),
        ("1.0", {"Connection": "keep-alive"}, "keep-alive"),
        ("1.1", {}, None),
    ],
)
async def test_keep_alive_follows_the_version_and_the_wish(target, version, asked, told):
    async with wired() as (gateway, _), gateway.client() as client:
        gateway.handler.ready["/hit"] = b"hit"
        answer = await client.request(target, asked, version=version)
        assert answer.headers.get("connection") == told
        if told == "close":
            assert await client.is_closed()
        else:
            assert (await client.request(target, asked, version=version)).status == 200
        assert (await gateway.fetch(target)).status == 200


async def test_http_1_0_needs_no_host():
    async with wired() as (gateway, origin), gateway.client() as client:
        client.write(b"GET / HTTP/1.0\r\n\r\n")
        assert (await client.response()).body == b"ok"
        assert origin.requests[0].headers["host"] == f"127.0.0.1:{origin.port}"
        assert origin.requests[0].headers["via"].startswith("1.0 tenure")


async def test_an_absolute_target_names_the_site_and_never_the_upstream():
    async with wired() as (gateway, origin), wired() as (_, other):
        await gateway.fetch(f"{other.url}/a?b")
        await gateway.fetch("HTTPS://Other.example?q")
        await gateway.fetch("http://other.example", method="OPTIONS")
        await gateway.fetch("*", method="OPTIONS")
        assert [(request.headers["host"], request.target) for request in origin.requests] == [
            (f"127.0.0.1:{other.port}", "/a?b"),
            ("other.example", "/?q"),
            ("other.example", "*"),
            ("site.example", "*"),
        ]
        assert origin.requests[1].headers["x-forwarded-proto"] == "http"
        assert other.connections == 0


async def test_max_forwards_counts_down_and_stops_here():
    async with wired() as (gateway, origin):
        assert (await gateway.fetch("/", {"Max-Forwards": 0}, method="OPTIONS")).status == 200
        assert (await gateway.fetch("/", {"Max-Forwards": 0}, method="TRACE")).status == 501
        await gateway.fetch("/", {"Max-Forwards": 3}, method="OPTIONS")
        await gateway.fetch("/", {"Max-Forwards": 0})
        assert [request.headers["max-forwards"] for request in origin.requests] == ["2", "0"]


REJECTED = {
    "length and chunked": (POST + b"Content-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n", 400),
    "chunked and length": (POST + b"Transfer-Encoding: chunked\r\nContent-Length: 5\r\n\r\n", 400),
    "two lengths": (POST + b"Content-Length: 1\r\nContent-Length: 1\r\n\r\nx", 400),
    "listed lengths": (POST + b"Content-Length: 1, 1\r\n\r\nx", 400),
    "signed length": (POST + b"Content-Length: +1\r\n\r\nx", 400),
    "empty length": (POST + b"Content-Length:\r\n\r\n", 400),
    "empty coding": (POST + b"Transfer-Encoding:\r\n\r\n", 400),
    "chunked twice": (POST + b"Transfer-Encoding: chunked\r\n" * 2 + b"\r\n", 400),
    "chunked not last": (POST + b"Transfer-Encoding: chunked, gzip\r\n\r\n", 400),
    "other coding": (POST + b"Transfer-Encoding: gzip, chunked\r\n\r\n", 501),
    "chunked 1.0": (b"POST / HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n", 400),
    "bad chunk": (POST + b"Transfer-Encoding: chunked\r\n\r\n0x1\r\nx\r\n0\r\n\r\n", 400),
    "two hosts": (GET + HOST + b"\r\n", 400),
    "no host": (b"GET / HTTP/1.1\r\n\r\n", 400),
    "path in host": (b"GET / HTTP/1.1\r\nHost: site.example/a\r\n\r\n", 400),
    "bare CR": (GET + b"A: b\rC: d\r\n\r\n", 400),
    "bare LF": (GET + b"A: b\nC: d\r\n\r\n", 400),
    "LF ends the head": (GET + b"\nGET /second HTTP/1.1\r\n\r\n", 400),
    "NUL": (GET + b"A: b\0\r\n\r\n", 400),
    "folded line": (GET + b"A: b\r\n c\r\n\r\n", 400),
    "folded empty value": (GET + b"A:\r\n c\r\n\r\n", 400),
    "space before first field": (b"GET / HTTP/1.1\r\n " + HOST + b"\r\n", 400),
    "space before colon": (POST + b"Content-Length : 1\r\n\r\nx", 400),
    "no name": (GET + b": b\r\n\r\n", 400),
    "space in target": (get(b"/a b"), 400),
    "fragment": (get(b"/a#/../b"), 400),
    "relative target": (get(b"a"), 400),
    "asterisk": (get(b"*"), 400),
    "user in target": (get(b"http://a@site.example/"), 400),
    "other scheme": (get(b"ftp://site.example/"), 400),
    "connect": (b"CONNECT site.example:443 HTTP/1.1\r\n" + HOST + b"\r\n", 501),
    "http/2 as text": (b"GET / HTTP/2.0\r\n" + HOST + b"\r\n", 505),
    "expectation": (POST + b"Expect: more\r\n\r\n", 417),
    "long line": (get(b"/" + b"x" * 40_000), 414),
    "longer line": (get(b"/" + b"x" * 400_000), 414),
    "large head": (GET + b"A: " + b"x" * 70_000 + b"\r\n\r\n", 431),
    "many fields": (GET + b"A: b\r\n" * 300 + b"\r\n", 431),
    "large body": (POST + b"Content-Length: 99999999999999\r\n\r\n", 413),
    "large chunk": (POST + b"Transfer-Encoding: chunked\r\n\r\nffffffffffff\r\n", 413),
}


@pytest.mark.parametrize("name", REJECTED)
async def test_a_bad_request_is_rejected_and_nothing_after_it_is_read(name):
    data, status = REJECTED[name]
    async with wired() as (gateway, origin), gateway.client() as client:
        client.write(data + get(b"/smuggled"))
        answer = await client.response()
        assert (answer.status, answer.headers["connection"]) == (status, "close")
        assert await client.is_closed()
        assert (await gateway.fetch("/next")).status == 200
        assert [request.target for request in origin.requests] == ["/next"]
        assert sum(cell.value for cell in gateway.metrics.client_errors.cells.values()) == 1


@pytest.mark.parametrize("data", [b"GET / HTTP/1.1\nHost: a\n\n", b"\x16\x03\x01\x02\x00"])
async def test_what_can_never_be_a_head_is_rejected_without_waiting(data):
    async with wired(clients={"head_timeout": "1h"}) as (gateway, _), gateway.client() as client:
        client.write(data)
        assert (await client.response()).status == 400


async def test_a_rejection_reaches_a_client_that_is_still_sending():
    async with wired(clients={"max_body_size": 10}) as (gateway, _), gateway.client() as client:
        client.send(method="PUT", body=bytes(20 * 2**20))
        await client.writer.drain()
        assert (await client.response()).status == 413


async def test_a_chunked_body_that_outgrows_the_limit_never_looks_whole_to_the_origin():
    async with (
        wired(clients={"max_body_size": 10}) as (gateway, origin),
        gateway.client() as client,
    ):
        client.send("/", {"Transfer-Encoding": "chunked"}, method="POST", body=chunk(b"12345678"))
        await eventually(lambda: origin.requests)
        client.write(chunk(b"12345678") + chunk(b""))
        assert (await client.response()).status == 413
        await eventually(lambda: not origin.open_connections)
        assert origin.requests[0].body == b""


@pytest.mark.parametrize("start", [GET + b"A: ", POST + b"Content-Length: 9999\r\n\r\n"])
async def test_a_trickle_does_not_keep_a_request_alive(start):
    limits = {"head_timeout": "100ms", "stall_timeout": "100ms"}
    async with wired(clients=limits) as (gateway, _), gateway.client() as client:
        client.write(start)
        answer = asyncio.create_task(client.response())
        while not (await asyncio.wait([answer], timeout=0.03))[0]:
            client.write(b"x")
        assert answer.result().status == 408
        assert gateway.client_errors("too_slow") == 1


async def test_silent_and_idle_connections_are_closed_without_a_word():
    limits = {"head_timeout": "200ms", "idle_timeout": "50ms"}
    async with wired(clients=limits) as (gateway, _), gateway.client() as silent:
        async with gateway.client() as idle:
            await idle.request()
            assert await idle.is_closed()
        assert await silent.is_closed()


async def test_a_client_that_stops_reading_is_dropped_and_frees_the_origin():
    limits = {"stall_timeout": "100ms"}
    async with wired(clients=limits) as (gateway, origin), gateway.client() as client:
        origin.on("/", reply(bytes(64 * 2**20)))
        client.send()
        await eventually(lambda: gateway.client_errors("too_slow"))
        await eventually(lambda: not origin.open_connections)


async def test_one_connection_too_many_gets_503():
    async with wired(clients={"max_connections": 1}) as (gateway, origin):
        origin.on("/held", [barrier := Barrier(), reply(b"held")])
        async with gateway.client() as first:
            first.send("/held")
            await barrier.reached()
            assert (await gateway.fetch()).status == 503
            barrier.open()
            assert (await first.response()).body == b"held"
        await eventually(lambda: gateway.metrics.client_connections.labels().value == 0)
        assert (await gateway.fetch()).status == 200
