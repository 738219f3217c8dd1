import asyncio
import socket

import pytest

from tests.support.certificates import Authority
from tests.support.client import BrokenTransferError, chunk
from tests.support.gateway import Gateway, wired
from tests.support.origin import CLOSE, RESET, Barrier, Origin, head, reply
from tests.support.programs import free_port
from tests.support.waiting import eventually


async def test_an_origin_that_is_down_gives_502_and_serves_as_soon_as_it_is_back(caplog):
    port = free_port()
    async with Gateway([f"http://127.0.0.1:{port}"]) as gateway:
        for _ in range(4):
            answer = await gateway.fetch()
            assert (answer.status, answer.body) == (502, b"unreachable")
        assert caplog.text.count("cannot connect") == 2  # Once when seen, once when taken out.
        async with Origin(reply(b"back"), port=port):
            assert (await gateway.fetch()).body == b"back"
        assert gateway.origin_errors("unreachable") == 4


async def test_a_silent_origin_gives_504_and_is_not_asked_again():
    async with wired(proxy={"response_timeout": "100ms"}) as (gateway, origin):
        await gateway.fetch("/warm")
        origin.on("/", Barrier())
        assert (await gateway.fetch()).status == 504
        assert len(origin.requests_for("/")) == 1


async def test_a_handshake_that_never_ends_gives_504():
    with socket.create_server(("127.0.0.1", 0)) as deaf:
        url = f"https://127.0.0.1:{deaf.getsockname()[1]}"
        async with Gateway([url], {"connect_timeout": "50ms"}) as gateway:
            answer = await gateway.fetch()
    assert (answer.status, answer.body) == (504, b"connect_timeout")


async def test_a_body_that_stalls_is_broken_off():
    async with wired(proxy={"response_timeout": "200ms"}) as (gateway, origin):
        origin.on("/", [head(chunked=True), chunk(b"half"), Barrier()])
        with pytest.raises(BrokenTransferError):
            await gateway.fetch()
        assert gateway.origin_errors("timeout") == 1


async def test_a_slow_upload_is_not_held_against_the_origin():
    async with (
        wired(proxy={"response_timeout": "200ms"}) as (gateway, _),
        gateway.client() as client,
    ):
        client.send("/", {"Content-Length": 2}, method="PUT", body=b"1")
        await asyncio.sleep(0.3)
        client.write(b"2")
        assert (await client.response()).status == 200


INVALID = {
    "not HTTP": b"SSH-2.0-OpenSSH\r\n",
    "two lengths": head([("Content-Length", 1)], length=2) + b"ab",
    "length and chunked": head(length=5, chunked=True) + chunk(b""),
    "compressed transfer": head({"Transfer-Encoding": "gzip, chunked"}) + chunk(b""),
    "bare CR": head({"A": "b\rSet-Cookie: c"}, length=0),
    "unasked switch": head({"Connection": "Upgrade", "Upgrade": "websocket"}, status=101),
    "huge head": b"HTTP/1.1 200 OK\r\nA: " + b"x" * 2**20,
    "endless hints": head(status=103) * 20_000,
}


@pytest.mark.parametrize("name", INVALID)
async def test_an_invalid_response_gives_502(name):
    async with wired() as (gateway, origin):
        origin.on("/", INVALID[name])
        answer = await gateway.fetch(version="1.0")
        assert (answer.status, answer.body) == (502, b"invalid_response")
        assert (await gateway.fetch("/next")).body == b"ok"


@pytest.mark.parametrize(
    "data",
    [
        b"HTTP/1.0 200 OK\nContent-Length: 2\n\nok",
        b"HTTP/1.1 200\r\nContent-Length:2 \r\n\r\nok",
        head({"Connection": "Upgrade", "Upgrade": "h2"}, length=2) + b"ok",
        head({"Set-Cookie": "x" * 100_000}, length=2) + b"ok",
    ],
    ids=["bare LF", "no reason", "offer of h2", "long field"],
)
async def test_an_odd_response_passes(data):
    async with wired() as (gateway, origin):
        origin.on("/", data)
        answer = await gateway.fetch()
        assert (answer.status, answer.body, "date" in answer.headers) == (200, b"ok", True)


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize(("method", "status"), [("GET", 200), ("HEAD", 200), ("GET", 304)])
async def test_bytes_after_a_response_are_never_taken_for_the_next(method, status, late):
    forged, barrier = head(length=6) + b"forged", Barrier()
    first = head(status=status, length=0 if (method, status) == ("GET", 200) else len(forged))
    async with wired() as (gateway, origin):
        origin.on("/", [first, barrier, forged] if late else first + forged)
        assert (await gateway.fetch(method=method)).status == status
        barrier.open()
        await eventually(lambda: not origin.open_connections)
        assert (await gateway.fetch("/next")).body == b"ok"


async def test_a_body_that_the_origin_ignores_cannot_answer_a_later_get():
    hidden, barrier = b"GET /hidden HTTP/1.1\r\nHost: site.example\r\n\r\n", Barrier()
    async with wired() as (gateway, origin):
        origin.on("/", reply(), read_body=False)
        origin.on("/hidden", [barrier, reply(b"forged")])
        await gateway.fetch(method="POST", body=hidden)
        await barrier.reached()
        later = asyncio.create_task(gateway.fetch("/later"))
        await eventually(lambda: len(gateway.handler.seen) == 2)
        barrier.open()
        assert (await later).body == b"ok"


@pytest.mark.parametrize("ending", [CLOSE, RESET])
@pytest.mark.parametrize(
    ("method", "body", "status", "sent"),
    [
        ("GET", None, 200, 2),
        ("DELETE", None, 200, 2),
        ("POST", None, 502, 1),
        ("PUT", b"x", 502, 1),
    ],
)
async def test_only_what_is_safe_is_sent_again(ending, method, body, status, sent):
    async with wired() as (gateway, origin):
        await gateway.fetch("/warm", method=method, body=body)
        origin.on("/", ending, reply())
        assert (await gateway.fetch(method=method, body=body)).status == status
        assert len(origin.requests_for("/")) == sent
        assert origin.requests_for("/")[0].connection == 1


async def test_a_request_that_kills_connections_is_repeated_only_once():
    async with wired() as (gateway, origin):
        origin.on("/warm", [barrier := Barrier(), reply()])
        warming = asyncio.gather(*(gateway.fetch("/warm") for _ in range(5)))
        await barrier.reached(5)
        barrier.open()
        await warming
        origin.on("/", CLOSE)
        assert (await gateway.fetch()).status == 502
        assert len(origin.requests_for("/")) == 2


async def test_any_request_goes_to_the_next_origin_if_it_reached_none():
    down = f"http://127.0.0.1:{free_port()}"
    async with Origin(reply()) as origin, Gateway([down, origin]) as gateway:
        assert (await gateway.fetch(method="POST", body=b"content")).status == 200
        assert [request.body for request in origin.requests] == [b"content"]


async def test_the_host_can_be_overridden():
    async with wired(proxy={"host": "inner.example"}) as (gateway, origin):
        await gateway.fetch()
        headers = origin.requests[0].headers
        assert (headers["host"], headers["x-forwarded-host"]) == ("inner.example", "site.example")


async def test_a_loop_is_cut_at_once():
    port = free_port()
    async with Gateway([f"http://127.0.0.1:{port}"], listen=f"127.0.0.1:{port}") as gateway:
        assert (await gateway.fetch()).status == 508
        assert len(gateway.handler.seen) == 1


@pytest.mark.parametrize(
    ("trusted", "name", "body"),
    [(True, "inner.example", b"secret"), (True, None, b"tls"), (False, "inner.example", b"tls")],
)
async def test_an_https_origin_is_verified(tmp_path, trusted, name, body):
    authority, asked = Authority(tmp_path), []
    context = authority.server_context("inner.example")
    context.sni_callback = lambda _, name, __: asked.append(name)
    tls = {"ca": authority.path if trusted else None, "server_name": name}
    async with Origin(reply(b"secret"), tls=context) as origin:
        async with Gateway([origin], {"tls": tls}) as gateway:
            assert (await gateway.fetch()).body == body
        assert asked == [name]


async def test_large_bodies_pass_to_and_from_an_https_origin(tmp_path):
    authority, large = Authority(tmp_path), bytes(range(256)) * 2**15
    echo = [head(), lambda request: request.body, CLOSE]
    async with (
        Origin(echo, tls=authority.server_context("127.0.0.1")) as origin,
        Gateway([origin], {"tls": {"ca": authority.path}}) as gateway,
    ):
        assert (await gateway.fetch(method="PUT", body=large)).body == large


async def test_final_responses_are_counted_by_class_of_status():
    async with wired() as (gateway, origin):
        hinted = [head(status=103), reply()]
        origin.on("/", hinted, reply(status=503), b"HTTP/1.1 999 Odd\r\nContent-Length: 0\r\n\r\n")
        assert [(await gateway.fetch()).status for _ in range(3)] == [200, 503, 999]
        cells = gateway.metrics.origin_responses.cells
        assert {status: cell.value for (_, status), cell in cells.items()} == {
            "1xx": 0,
            "2xx": 1,
            "3xx": 0,
            "4xx": 0,
            "5xx": 2,
        }
