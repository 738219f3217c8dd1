import asyncio
import contextlib
import random
import socket
import ssl

import pytest

from tenure.config.settings import Settings
from tests.support.certificates import Authority
from tests.support.gateway import wired
from tests.support.origin import CLOSE, RESET, Barrier, head, reply
from tests.support.waiting import eventually


@pytest.fixture
def authority(tmp_path):
    return Authority(tmp_path)


def serving(*certificates):
    return {"listen": "127.0.0.1:0", "certificates": certificates}


def secure_client(gateway, authority, name="site.example"):
    return gateway.client(ssl=authority.client_context(), server_hostname=name)


async def test_each_host_gets_its_certificate(authority):
    tls = serving(
        authority.issue("site.example", "127.0.0.1"),
        {**authority.issue("*.blog.example"), "hosts": ["*.blog.example"]},
        {**authority.issue("shop.blog.example"), "hosts": ["Shop.blog.example"]},
    )
    names = {
        "site.example": "site.example",
        "127.0.0.1": "site.example",
        "a.blog.example": "*.blog.example",
        "shop.blog.example": "shop.blog.example",
    }
    async with wired(tls=tls) as (gateway, origin):
        for asked, issued in names.items():
            async with secure_client(gateway, authority, asked) as client:
                assert (await client.request()).body == b"ok"
                assert client.writer.get_extra_info("peercert")["subjectAltName"][0][1] == issued
        headers = origin.requests[0].headers
        assert (headers["x-forwarded-proto"], headers["x-forwarded-port"]) == ("https", "443")


async def test_large_bodies_pass_both_ways(authority):
    large = random.Random(0).randbytes(8 * 2**20)
    async with wired(tls=serving(authority.issue("site.example"))) as (gateway, origin):
        origin.on("/", lambda request: reply(request.body))
        async with secure_client(gateway, authority) as client:
            assert (await client.request(method="PUT", body=large)).body == large
            assert (await client.request(method="PUT", body=b"again")).body == b"again"


@pytest.mark.parametrize(("ending", "whole"), [(CLOSE, True), (RESET, False)])
async def test_only_a_whole_body_ends_with_the_closing_alert(authority, ending, whole):
    def download(port, on_content):
        plain = socket.create_connection(("127.0.0.1", port), timeout=10)
        options = {"server_hostname": "site.example", "suppress_ragged_eofs": False}
        with authority.client_context().wrap_socket(plain, **options) as client:
            client.sendall(b"GET / HTTP/1.0\r\n\r\n")
            with contextlib.suppress(OSError):
                while client.recv(2**16):
                    on_content()
                return True
        return False

    barrier, loop = Barrier(), asyncio.get_running_loop()
    async with wired(tls=serving(authority.issue("site.example"))) as (gateway, origin):
        origin.on("/", [head() + b"body", barrier, ending])
        arguments = (gateway.tls_port, lambda: loop.call_soon_threadsafe(barrier.open))
        assert await asyncio.to_thread(download, *arguments) is whole


async def test_a_proxy_header_may_share_a_packet_with_the_handshake(authority):
    incoming, outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
    session = authority.client_context().wrap_bio(incoming, outgoing, False, "site.example")
    clients = {"proxy_protocol": True, "trusted_proxies": ["127.0.0.1"]}
    tls = serving(authority.issue("site.example"))
    async with wired(tls=tls, clients=clients) as (gateway, origin):
        reader, writer = await asyncio.open_connection("127.0.0.1", gateway.tls_port)
        outgoing.write(b"PROXY TCP4 192.0.2.1 192.0.2.2 5000 443\r\n")
        while not session.version():
            try:
                session.do_handshake()
            except ssl.SSLWantReadError:
                writer.write(outgoing.read())
                incoming.write(await reader.read(2**16))
        session.write(b"GET / HTTP/1.0\r\n\r\n")
        with contextlib.suppress(ssl.SSLWantReadError):
            session.unwrap()
        writer.write(outgoing.read())
        await reader.read()
        writer.close()
        assert origin.requests[0].headers["x-forwarded-for"] == "192.0.2.1"


async def test_plain_http_on_the_https_port_is_dropped(authority):
    async with wired(tls=serving(authority.issue("site.example"))) as (gateway, origin):
        _, writer = await asyncio.open_connection("127.0.0.1", gateway.tls_port)
        writer.write(b"GET / HTTP/1.0\r\n\r\n")
        await eventually(lambda: gateway.client_errors("tls"))
        writer.close()
        assert not origin.requests


async def test_new_certificates_serve_new_connections_and_old_ones_carry_on(authority):
    async with (
        wired(tls=serving(authority.issue("site.example"))) as (gateway, _),
        secure_client(gateway, authority) as old,
    ):
        renewed = Settings.model_validate({"tls": serving(authority.issue("new.example"))})
        gateway.listeners.reconfigure(renewed, gateway.handler)
        async with secure_client(gateway, authority, "new.example") as new:
            assert (await new.request()).status == (await old.request()).status == 200


def test_unusable_files_are_named(authority, tmp_path):
    one, other = authority.issue("a.example"), authority.issue("b.example")
    mistakes = {
        "cannot read .*absent.pem": [{**one, "key": tmp_path / "absent.pem"}],
        "the key is not that of": [{**one, "key": other["key"]}],
        "must be PEM": [{"certificate": one["certificate"]}],
        "would never be used": [one, other],
        "there is no certificate": [],
    }
    for message, certificates in mistakes.items():
        with pytest.raises(ValueError, match=message):
            Settings.model_validate({"tls": serving(*certificates)})


async def test_a_client_that_stops_reading_holds_little_of_a_large_answer(authority):
    large = random.Random(0).randbytes(24 * 2**20)
    async with wired(tls=serving(authority.issue("site.example"))) as (gateway, _):
        gateway.handler.ready = {"/large": large, "/small": b"small"}
        async with secure_client(gateway, authority) as client:
            client.send("/large")
            client.send("/small")
            start = await client.head()
            (connection,) = gateway.listeners._frontend.connections
            assert connection._transport.get_write_buffer_size() < 256 * 2**10 < connection.backlog
            assert b"".join([piece async for piece in client.pieces(start)]) == large
            assert (await client.response()).body == b"small"


@pytest.mark.parametrize("half_close", [False, True])
@pytest.mark.parametrize("target", [b"/ready", b"/streamed"])
async def test_the_closing_alert_waits_for_a_slow_client(authority, target, half_close):
    def download(port):
        plain = socket.create_connection(("127.0.0.1", port), timeout=10)
        options = {"server_hostname": "site.example", "suppress_ragged_eofs": False}
        with authority.client_context().wrap_socket(plain, **options) as client:
            client.sendall(b"GET %b HTTP/1.0\r\n\r\n" % target)
            if half_close:
                socket.socket.shutdown(client, socket.SHUT_WR)
            return b"".join(iter(lambda: client.recv(1024), b""))

    large = random.Random(0).randbytes(12 * 2**20)
    async with wired(tls=serving(authority.issue("site.example"))) as (gateway, origin):
        gateway.handler.ready = {"/ready": large}
        origin.on("/streamed", [head() + large, CLOSE])
        received = await asyncio.to_thread(download, gateway.tls_port)
        assert received.partition(b"\r\n\r\n")[2] == large
