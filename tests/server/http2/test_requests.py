"""What an HTTP/2 request must be, and what the origin gets of it."""

import socket

import pytest
from h2.errors import ErrorCodes

from benchmarks.servers import scratch_folder
from tenure.origin.pool import LOOP_MARK
from tests.support.certificates import Authority
from tests.support.client import BrokenTransferError
from tests.support.gateway import wired
from tests.support.http2 import Http2Client
from tests.support.origin import Barrier, reply
from tests.support.waiting import eventually

TRUSTING = {"trusted_proxies": ["127.0.0.1"]}


def block(*fields, **changed):
    pseudo = {"method": "GET", "scheme": "http", "authority": "site.example", "path": "/"} | changed
    return [*((f":{name}", value) for name, value in pseudo.items() if value), *fields]


async def test_the_origin_gets_one_host_and_one_cookie_line():
    fields = [("cookie", "a=1"), ("accept", "x"), ("cookie", "b=2"), ("accept", "y")]
    async with wired() as (gateway, origin), gateway.http2_client() as client:
        for sent in (
            block(*fields),
            block(*fields, ("host", "SITE.example")),
            block(*fields, ("host", "site.example"), authority=None),
        ):
            assert (await client.send_block(sent).response()).body == b"ok"
            got = origin.requests[-1]
            assert got.line == "GET / HTTP/1.1"
            assert got.all("host") == ["site.example"]
            assert got.all("cookie") == ["a=1; b=2"]
            assert got.all("accept") == ["x", "y"]
            assert got.headers["via"].startswith("2.0 tenure")


async def test_a_client_cannot_claim_https_but_a_trusted_proxy_can():
    claims = block(("x-forwarded-proto", "https"), ("x-forwarded-for", "192.0.2.7"), scheme="https")
    for clients, expected in (({}, ("http", "127.0.0.1")), (TRUSTING, ("https", "192.0.2.7"))):
        async with wired(clients=clients) as (gateway, origin), gateway.http2_client() as client:
            await client.send_block(claims).response()
            await client.send_block(block(scheme="https")).response()
            first, second = (each.headers for each in origin.requests)
            assert (first["x-forwarded-proto"], first["x-real-ip"]) == expected
            assert second["x-forwarded-proto"] == "http"


async def test_bad_requests_get_an_explanation_and_the_connection_goes_on():
    cases = [
        (400, block(("host", "other.example"))),
        (400, block(authority="a,b")),
        (400, block(path="/a#b")),
        (400, block(scheme="ftp", path="http://other.example/")),
        (414, block(path="/" + "a" * 5000)),
        (417, block(("expect", "a-miracle"))),
        (431, block(("x", "a" * 5000))),
        (431, block(*[(f"x{number}", "") for number in range(300)])),
        (431, block(*[("x", "")] * 300)),
        (413, block(("content-length", "1001"), method="POST")),
        (501, block(method="CONNECT", scheme=None, path=None)),
        (501, block(("max-forwards", "0"), method="TRACE")),
        (508, block(("via", f"1.1 tenure ({LOOP_MARK.decode()})"))),
        (508, block(("cdn-loop", f"tenure; id={LOOP_MARK.decode()}"))),
    ]
    limits = {"max_head_size": 4096, "max_body_size": 1000}
    async with wired(clients=limits) as (gateway, origin), gateway.http2_client() as client:
        gateway.handler.ready["/"] = b"a hit"
        for status, sent in cases:
            response = await client.send_block(sent, end=status != 413).response()
            assert response.status == status
            assert response.body.startswith(b"%d " % status)
        assert (await client.request("/")).body == b"a hit"
        assert not origin.requests


@pytest.mark.parametrize(
    "fields",
    [[("x", "0" * 66_000)], [("x", "a" * 3000)] * 23, [("cookie", "a" * 3000)] * 23],
    ids=["one", "repeated", "cookies"],
)
async def test_a_head_is_measured_as_decoded(fields):
    async with wired() as (gateway, _), gateway.http2_client() as client:
        gateway.handler.ready["/"] = b"a hit"
        assert (await client.request("/", fields)).status == 431
        assert (await client.request("/", [(name, x[:2000]) for name, x in fields])).status == 200


async def test_nothing_in_a_field_can_change_the_framing_toward_the_origin():
    cases = [
        block(("x", "a\r\ncontent-length: 5")),
        block(("x", "a\nb")),
        block(("x", "a\0b")),
        block(("x: y\r\nz", "a")),
        block(("transfer-encoding ", "chunked")),
        block(("Transfer-Encoding", "chunked")),
        block(("transfer-encoding", "chunked")),
        block(("connection", "close")),
        block(("upgrade", "websocket")),
        block(("te", "gzip")),
        block(("content-length", "5")),
        block(("content-length", "0"), ("content-length", "0")),
        block(("content-length", "+0")),
        block(("host", "site.example"), ("host", "site.example")),
        block((":path", "/again")),
        block((":protocol", "websocket"), method="CONNECT"),
        block(path="/ HTTP/1.1\r\nx: y"),
        block(path="/a b"),
        block(path="http://other.example/"),
        block(method="GET /other"),
        block(authority="site.example\r\nx: y"),
        block(authority=None),
    ]
    async with wired() as (gateway, origin), gateway.http2_client() as client:
        for sent in cases:
            assert await client.send_block(sent).reset_code() == ErrorCodes.PROTOCOL_ERROR, sent
        assert gateway.client_errors("malformed") == len(cases)
        assert (await client.request("/")).body == b"ok"
        assert len(origin.requests) == 1


@pytest.mark.parametrize("rest", [b"", b"cdGET /smuggled HTTP/1.1\r\nHost: a\r\n\r\n"])
async def test_content_must_match_its_stated_length(rest):
    async with wired() as (gateway, origin), gateway.http2_client() as client:
        origin.on("/", Barrier(), read_body=False)
        stream = client.send("/", {"content-length": 4}, method="POST", body=b"ab", end=False)
        await eventually(lambda: origin.requests)
        stream.write(rest, end=True)
        assert await stream.reset_code() == ErrorCodes.PROTOCOL_ERROR
        assert await origin.requests[0].reader.read() == b"ab"


async def test_content_of_unknown_length_is_chunked_and_trailers_are_dropped():
    async with wired() as (gateway, origin), gateway.http2_client() as client:
        stream = client.send("/", method="POST", body=b"0\r\n\r\nGET / HTTP/1.1", end=False)
        client.h2.send_headers(stream.id, [("x-trailer", "1")], end_stream=True)
        client.flush()
        assert (await stream.response()).body == b"ok"
        [got] = origin.requests
        assert got.body == b"0\r\n\r\nGET / HTTP/1.1"
        assert got.headers["transfer-encoding"] == "chunked"
        assert "x-trailer" not in got.headers


async def test_content_of_unknown_length_has_the_same_limit():
    async with (
        wired(clients={"max_body_size": 1000}) as (gateway, _),
        gateway.http2_client() as client,
    ):
        response = await client.send("/", method="PUT", body=bytes(1001), end=False).response()
        assert response.status == 413


async def test_a_get_that_ends_with_an_empty_frame_has_no_content():
    async with wired() as (gateway, origin), gateway.http2_client() as client:
        client.h2.send_headers = lambda id, fields, end_stream: (
            type(client.h2).send_headers(client.h2, id, fields),
            client.h2.end_stream(id),
        )
        assert (await client.request("/")).body == b"ok"
        assert "transfer-encoding" not in origin.requests[0].headers


async def test_expect_is_answered_when_the_origin_is_ready():
    async with wired() as (gateway, origin), gateway.http2_client() as client:

        async def echo(request):
            await request.read_body()
            return reply(request.body)

        origin.on("/", [b"HTTP/1.1 100 Continue\r\n\r\n", echo], read_body=False)
        fields = {"expect": "100-continue", "content-length": 2}
        stream = client.send("/", fields, method="PUT", end=False)
        assert (await stream.next_head()).status == 100
        stream.write(b"ab", end=True)
        assert (await stream.response()).body == b"ab"


@pytest.mark.parametrize("credentials", ["NTLM TlRMTVNTUAAB", "Negotiate YIIB"])
async def test_a_login_for_a_whole_connection_is_sent_back_to_http1(credentials):
    async with wired() as (gateway, origin), gateway.http2_client() as client:
        stream = client.send("/", {"authorization": credentials})
        assert await stream.reset_code() == ErrorCodes.HTTP_1_1_REQUIRED
        assert (await client.request("/", {"authorization": "Basic YTpi"})).body == b"ok"
        assert len(origin.requests) == 1


async def test_one_connection_may_ask_for_several_hosts():
    async with wired() as (gateway, origin), gateway.http2_client() as client:
        hosts = ["a.example", "B.example:8080", "a.example"]
        for host in hosts:
            await client.request("/", {"host": host})
        assert [each.headers["host"] for each in origin.requests] == [x.lower() for x in hosts]


async def test_prior_knowledge_may_follow_a_proxy_header_and_arrive_in_pieces():
    header = b"PROXY TCP4 192.0.2.7 127.0.0.1 1 2\r\n"
    async with wired(clients={**TRUSTING, "proxy_protocol": True}) as (gateway, origin):
        async with gateway.http2_client(before=header) as client:
            assert (await client.request("/")).body == b"ok"
        assert origin.requests[0].headers["x-real-ip"] == "192.0.2.7"
        async with gateway.client() as client:
            for byte in header + b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n":
                client.write(bytes([byte]))
                await gateway.listeners._sweep()
            assert (await client.reader.readexactly(9))[3] == 4  # It is a SETTINGS frame.


async def test_prior_knowledge_works_on_a_unix_socket():
    with scratch_folder() as folder:
        async with wired(listen=["127.0.0.1:0", f"unix:{folder}/socket"]):
            local = socket.socket(socket.AF_UNIX)
            local.connect(f"{folder}/socket")
            async with Http2Client(None, sock=local) as client:
                assert (await client.request("/")).body == b"ok"


async def test_http1_cannot_turn_into_http2_later():
    async with wired() as (gateway, _), gateway.client() as client:
        await client.request("/")
        client.write(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n")
        assert (await client.response()).status == 505


@pytest.mark.parametrize("offered", [True, False])
async def test_over_tls_only_alpn_selects_http2(tmp_path, offered):
    authority = Authority(tmp_path)
    tls = {"listen": "127.0.0.1:0", "certificates": [authority.issue("127.0.0.1")]}
    context = authority.client_context()
    context.set_alpn_protocols(["http/1.1", "h2"])
    async with wired(tls=tls | {"http2": offered}) as (gateway, origin):
        if offered:
            async with gateway.http2_client(ssl=context) as client:
                assert (await client.request("/")).body == b"ok"
            assert origin.requests[0].headers["x-forwarded-proto"] == "https"
        else:
            async with gateway.client(ssl=context) as client:
                client.write(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n")
                assert (await client.response()).status == 505


async def test_an_address_with_too_many_connections_gets_429_and_a_goaway():
    limits = {"per_address": {"max_connections": 1}, "idle_timeout": 1}
    async with wired(clients=limits) as (gateway, origin), gateway.http2_client() as first:
        await first.round_trip()
        async with gateway.http2_client() as second:
            response = await second.request("/")
            assert (response.status, response.headers["retry-after"]) == (429, "1")
            await second.closed.wait()
        assert not origin.requests


async def test_a_head_far_over_the_limit_ends_the_connection():
    async with (
        wired(clients={"max_head_size": 1024}) as (gateway, _),
        gateway.http2_client() as client,
    ):
        with pytest.raises(BrokenTransferError):
            await client.request("/", [("x", "a" * 3000)] * 20)
        assert [code for _, code in client.goaways] == [ErrorCodes.ENHANCE_YOUR_CALM]
        assert gateway.client_errors("http2_limit") == 1
