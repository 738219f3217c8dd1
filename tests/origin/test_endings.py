"""However an origin's connection ends, a client gets the whole body or sees that it broke."""

import asyncio
import contextlib
import os
import threading

import pytest
import websockets

from benchmarks.servers import nginx
from tests.support.blocking import BlockingOrigin, die, notify, reset
from tests.support.certificates import Authority
from tests.support.client import BrokenTransferError, chunk, fetch
from tests.support.gateway import Gateway
from tests.support.origin import Origin, head, reply
from tests.support.programs import free_port, require
from tests.support.site import FRESH, noise
from tests.support.waiting import eventually

BODY = noise(1_000_000)
FRAMED = {
    "length": head(FRESH, length=len(BODY)) + BODY,
    "chunked": head(FRESH, chunked=True) + chunk(BODY[:70_000]) + chunk(BODY[70_000:]) + chunk(b""),
    "close": head(FRESH) + BODY,
}


@pytest.fixture(scope="module")
def authority(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("authority"))


@pytest.fixture(params=["http", "https"])
def tls(request, authority):
    return authority.server_context("127.0.0.1") if request.param == "https" else None


def sending(data, ending):
    return lambda peer: (peer.sendall(data), ending(peer))


@contextlib.asynccontextmanager
async def gateway_to(answer, tls, authority):
    with BlockingOrigin(answer, tls) as origin:
        async with Gateway([origin], {"tls": {"ca": authority.path}}) as gateway:
            yield gateway, origin


async def read_slowly(gateway):
    async with gateway.client() as client:
        client.send()
        pieces = []
        async for piece in client.pieces(await client.head()):
            pieces.append(piece)
            await asyncio.sleep(0.002)
        return b"".join(pieces)


@pytest.mark.parametrize("ending", [notify, die])
@pytest.mark.parametrize("framing", FRAMED)
async def test_a_body_is_whole_though_the_origin_closes_at_once(authority, tls, framing, ending):
    async with gateway_to(sending(FRAMED[framing], ending), tls, authority) as (gateway, _):
        if tls and (framing, ending) == ("close", die):
            with pytest.raises(BrokenTransferError):
                await gateway.fetch()
        else:
            assert await read_slowly(gateway) == BODY
            assert [(await gateway.fetch()).body == BODY for _ in range(3)] == [True] * 3


@pytest.mark.parametrize("ending", [notify, die, reset])
@pytest.mark.parametrize("framing", ["length", "chunked"])
async def test_a_framed_body_that_is_cut_is_broken(authority, tls, framing, ending):
    async with gateway_to(sending(FRAMED[framing][:-5], ending), tls, authority) as (gateway, _):
        with pytest.raises(BrokenTransferError):
            await read_slowly(gateway)


@pytest.mark.parametrize(("start", "whole"), [(head(), False), (head(length=4), True)])
async def test_a_reset_that_comes_with_the_last_bytes_is_no_clean_end(authority, tls, start, whole):
    go = threading.Event()

    def answer(peer):
        peer.sendall(start)
        go.wait(20)
        peer.sendall(b"half")
        reset(peer)

    async with gateway_to(answer, tls, authority) as (gateway, origin), gateway.client() as client:
        client.send()
        pieces = client.pieces(await client.head())
        go.set()
        origin.finished.wait(20)  # This blocks the loop, so that it finds both at once.
        with contextlib.nullcontext() if whole else pytest.raises(BrokenTransferError):
            assert [piece async for piece in pieces] == [b"half"]


@pytest.mark.parametrize(("start", "whole"), [(head(), False), (head(length=4), True)])
async def test_a_damaged_tls_record_spoils_only_what_is_unfinished(authority, start, whole):
    def answer(peer):
        peer.sendall(start + b"half")
        os.write(peer.fileno(), b"\x17\x03\x03\x00\x20" + bytes(32))

    tls = authority.server_context("127.0.0.1")
    async with gateway_to(answer, tls, authority) as (gateway, _):
        with contextlib.nullcontext() if whole else pytest.raises(BrokenTransferError):
            assert (await gateway.fetch()).body == b"half"


@pytest.mark.parametrize(("ending", "fetches"), [(notify, 1), (die, 2), (reset, 2)])
async def test_only_a_body_with_close_notify_is_stored(start_proxy, authority, ending, fetches):
    tls = authority.server_context("127.0.0.1")
    with BlockingOrigin(sending(FRAMED["close"], ending), tls) as origin:
        site = {"origins": [origin.url], "proxy": {"tls": {"ca": authority.path}}}
        proxy = await start_proxy({"publishers": {"site": site}})
        whole = ending is notify
        for _ in range(2):
            with contextlib.nullcontext() if whole else pytest.raises(BrokenTransferError):
                assert (await fetch(proxy.port)).body == BODY
            await proxy.settle()
        assert (origin.requests, len(proxy.stored())) == (fetches, whole)


async def test_a_refusal_is_read_though_the_origin_closes_on_an_upload(authority, tls):
    def refuse(peer):
        peer.makefile("rb").read(2**20)
        peer.sendall(head(status=413, length=9) + b"too large")
        reset(peer)

    async with gateway_to(refuse, tls, authority) as (gateway, _):
        for _ in range(5):
            answer = await gateway.fetch(method="PUT", body=bytes(16 * 2**20))
            assert (answer.status, answer.body) == (413, b"too large")


async def test_a_kept_tls_connection_is_reused_until_the_origin_ends_it(authority):
    async with (
        Origin(reply(b"ok"), tls=authority.server_context("127.0.0.1")) as origin,
        Gateway([origin], {"tls": {"ca": authority.path}}) as gateway,
    ):
        await gateway.fetch()
        await gateway.fetch()
        writer = origin.requests[0].writer
        writer.close()
        await writer.wait_closed()
        assert (await gateway.fetch()).body == b"ok"
        assert [request.connection for request in origin.requests] == [1, 1, 2]


@pytest.mark.parametrize("name", ["127.0.0.1", "other.example"])
async def test_health_checks_verify_an_https_origin(authority, name):
    health = {"path": "/up", "interval": "10ms", "failures": 1}
    async with (
        Origin(reply(), tls=authority.server_context(name)) as origin,
        Gateway([origin], {"tls": {"ca": authority.path}, "health": health}) as gateway,
    ):
        await eventually(lambda: len(origin.requests) > 2 or not gateway.pool.health()[0].healthy)
        assert gateway.pool.health()[0].healthy == (name == "127.0.0.1")


async def test_a_websocket_to_an_https_origin_carries_everything_up_to_its_close(authority):
    async def echo_once(socket):
        await socket.send(await socket.recv())

    tls = authority.server_context("127.0.0.1")
    async with websockets.serve(echo_once, "127.0.0.1", 0, ssl=tls) as server:
        url = f"https://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        async with (
            Gateway([url], {"tls": {"ca": authority.path}}) as gateway,
            websockets.connect(f"ws://127.0.0.1:{gateway.port}/", proxy=None) as socket,
        ):
            await socket.send(BODY)
            assert [message async for message in socket] == [BODY]
            assert socket.close_code == 1000


@pytest.mark.parametrize("path", ["/length", "/close"])
async def test_bodies_from_nginx_without_keep_alive_are_whole(authority, tmp_path, path):
    require("nginx")
    files, port = authority.issue("127.0.0.1"), free_port()
    (tmp_path / "body").write_bytes(BODY)
    server = f"""
        listen 127.0.0.1:{port} ssl;
        ssl_certificate {files["certificate"]};
        ssl_certificate_key {files["key"]};
        keepalive_timeout 0;
        location /length {{ alias {tmp_path}/body; }}
        location /close {{
            alias {tmp_path}/body; ssi on; ssi_types *; chunked_transfer_encoding off;
        }}
    """
    with nginx(server):
        async with Gateway([f"https://127.0.0.1:{port}"], {"tls": {"ca": authority.path}}) as way:
            assert [(await way.fetch(path)).body == BODY for _ in range(20)] == [True] * 20
