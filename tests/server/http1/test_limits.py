"""The sizes in docs/limits.md are exact: a request at one is served, and one byte more is not."""

import pytest

from tests.support.gateway import wired

KIB = 2**10
HOST = b"Host: site.example\r\n"
GET = b"GET / HTTP/1.1\r\n" + HOST
POST = b"POST / HTTP/1.1\r\n" + HOST
CHUNKED = POST + b"Transfer-Encoding: chunked\r\n\r\n"


def padded(start, end, size):
    return start.ljust(size - len(end), b"x") + end


LIMITS = {
    "line": (32 * KIB, 414, lambda n: padded(b"GET /", b" HTTP/1.1\r\n", n) + HOST + b"\r\n"),
    "head": (64 * KIB, 431, lambda n: padded(GET + b"Cookie: ", b"\r\n\r\n", n)),
    "fields": (256, 431, lambda n: GET + b"A: b\r\n" * (n - 1) + b"\r\n"),
    "body": (KIB, 413, lambda n: POST + b"Content-Length: %d\r\n\r\n" % n + bytes(n)),
    "chunked body": (KIB, 413, lambda n: CHUNKED + b"%x\r\n%b\r\n0\r\n\r\n" % (n, bytes(n))),
    "chunk line": (4 * KIB, 400, lambda n: CHUNKED + padded(b"0;", b"\r\n", n) + b"\r\n"),
    "trailer": (
        16 * KIB,
        400,
        lambda n: CHUNKED + b"0\r\n" + b"A: 456\r\n" * 2047 + padded(b"A:", b"\r\n", n - 2047 * 8),
    ),
}


@pytest.mark.parametrize("name", LIMITS)
async def test_at_a_limit_and_past_it(name):
    limit, refusal, request_of = LIMITS[name]
    async with wired(clients={"max_body_size": KIB}) as (gateway, _):
        for size, status in ((limit, 200), (limit + 1, refusal)):
            async with gateway.client() as client:
                client.write(request_of(size) + b"\r\n")
                assert (await client.response()).status == status


async def test_idle_connections_make_way_when_there_are_nearly_too_many():
    limits = {"max_connections": 1, "idle_timeout": "1h"}
    async with wired(clients=limits) as (gateway, _), gateway.client() as idle:
        await idle.request()
        assert await idle.is_closed()
