from ipaddress import ip_address

import pytest

from tenure.server.net.proxy_protocol import ProxyHeader, read_proxy_header
from tests.support.gateway import wired

LINE = b"PROXY TCP4 192.0.2.1 192.0.2.2 5000 80\r\n"


def binary(command, family, payload):
    return b"\r\n\r\n\0\r\nQUIT\n%c%c%b%b" % (command, family, len(payload).to_bytes(2), payload)


def addresses(source, destination):
    return ip_address(source).packed + ip_address(destination).packed + bytes(4)


@pytest.mark.parametrize(
    ("header", "client"),
    [
        (LINE, "192.0.2.1"),
        (b"PROXY TCP6 2001:db8::1 ::1 5000 80\r\n", "2001:db8::1"),
        (b"PROXY UNKNOWN\r\n", None),
        (b"PROXY UNKNOWN ::1 ::1 1 2\r\n", None),
        (binary(0x21, 0x11, addresses("192.0.2.1", "192.0.2.2") + b"\x04\0\1x"), "192.0.2.1"),
        (binary(0x21, 0x21, addresses("2001:db8::1", "::1")), "2001:db8::1"),
        (binary(0x20, 0x11, addresses("192.0.2.1", "192.0.2.2")), None),
        (binary(0x21, 0x00, b""), None),
        (binary(0x21, 0x10, bytes(12)), None),
        (binary(0x21, 0x31, bytes(216)), None),
    ],
)
def test_a_header_is_read_only_when_whole(header, client):
    assert not any(read_proxy_header(header[:size]) for size in range(len(header)))
    assert read_proxy_header(header + b"GET / HTTP/1.1\r\n") == ProxyHeader(len(header), client)


@pytest.mark.parametrize(
    "header",
    [
        b"GET / HTTP/1.1\r\n",
        b"PROXY TCP4 ::1 ::1 1 2\r\n",
        b"PROXY TCP4 \xff 192.0.2.2 1 2\r\n",
        LINE.replace(b"\r", b""),
        b"PROXY " + b"x" * 200,
        binary(0x31, 0x11, bytes(12)),
        binary(0x21, 0x21, bytes(12)),
        binary(0x21, 0x71, bytes(12)),
        binary(0x21, 0x41, bytes(12)),
        binary(0x21, 0x13, bytes(12)),
        binary(0x20, 0x71, bytes(12)),
        b"PROXY TCP7 192.0.2.1 192.0.2.2 1 2\r\n",
        b"PROXY TCP4 192.0.2.1 ::1 1 2\r\n",
        b"PROXY TCP4 192.0.2.1 192.0.2.2 1 65536\r\n",
    ],
)
def test_a_bad_header_is_an_error(header):
    with pytest.raises(ValueError):
        read_proxy_header(header)


async def test_a_trusted_balancer_names_the_client_whose_own_claims_are_not_believed():
    clients = {"proxy_protocol": True, "trusted_proxies": ["127.0.0.1"]}
    async with wired(clients=clients) as (gateway, origin), gateway.client() as client:
        client.write(LINE)
        await client.request("/", {"X-Forwarded-For": "127.0.0.1"})
        assert origin.requests[0].headers["x-forwarded-for"] == "192.0.2.1"
        async with gateway.client() as without:
            without.send()
            assert await without.is_closed()
        assert gateway.client_errors("proxy_protocol") == 1


async def test_any_other_peer_is_a_client():
    clients = {"proxy_protocol": True, "trusted_proxies": ["10.0.0.1"]}
    async with wired(clients=clients) as (gateway, _), gateway.client() as client:
        client.write(LINE)
        assert (await client.request()).status == 400
        assert (await gateway.fetch()).status == 200
