"""How far origin connections read ahead of their readers."""

import asyncio

import pytest

from tenure.origin.pool import OriginPool
from tenure.origin.read_buffer import LARGEST_READ, SMALLEST_READ, ReadBuffer
from tenure.origin.resolving import Resolver
from tenure.rules.messages import Request
from tests.support.certificates import Authority
from tests.support.gateway import PUBLISHER, Gateway, wired
from tests.support.origin import Barrier, Origin, reply
from tests.support.waiting import eventually

BODY = bytes(range(256)) * 4096
GET = Request(b"GET", b"/", [], {}, b"site.example")


async def pieces_of(answer):
    pieces = []
    while data := await answer.read():
        pieces.append(data)
    return pieces


async def let_the_loop_turn():
    for _ in range(20):
        await asyncio.sleep(0)


async def test_reads_are_small_for_the_rest_of_a_turn_that_has_brought_much():
    buffer = ReadBuffer()
    total = sum(len(buffer.take(buffer.read_size)) for _ in range(1000))
    assert total < 8 * 2**20 + 1000 * SMALLEST_READ
    await asyncio.sleep(0)
    assert buffer.read_size == LARGEST_READ


@pytest.mark.parametrize("secure", [False, True])
async def test_a_reader_that_stops_holds_little_and_no_more_than_was_announced(tmp_path, secure):
    authority = Authority(tmp_path)
    tls = authority.server_context("127.0.0.1") if secure else None
    async with (
        Origin(reply(BODY), tls=tls) as origin,
        Gateway([origin], {"tls": {"ca": authority.path}}) as gateway,
    ):
        answer = await gateway.pool.fetch(GET)
        first = await answer.read()
        announced = answer.held
        await let_the_loop_turn()
        second = await answer.read()
        assert len(second) <= announced <= 2 * SMALLEST_READ
        assert b"".join([first, second, *await pieces_of(answer)]) == BODY
        assert answer.held == 0


async def test_a_shrunk_reply_is_read_in_small_pieces():
    async with wired() as (gateway, origin):
        origin.on("/", reply(BODY))
        answer = await gateway.pool.fetch(GET)
        answer.shrink()
        first, *rest = await pieces_of(answer)
        assert b"".join([first, *rest]) == BODY
        assert max(map(len, rest)) <= 2 * SMALLEST_READ


async def test_a_crowd_of_unread_replies_shrinks_reads_until_it_has_gone():
    buffer = ReadBuffer()
    async with Origin([barrier := Barrier(), reply(BODY)]) as origin:
        gateway = Gateway([origin], {"max_connections": 100})
        site = gateway.settings.publishers[PUBLISHER]
        pool = OriginPool(PUBLISHER, site.origins, site.proxy, gateway.metrics, Resolver(), buffer)
        fetches = asyncio.gather(*(pool.fetch(GET) for _ in range(100)))
        await barrier.reached(100)
        barrier.open()
        answers = await fetches
        await eventually(lambda: buffer.read_size < 3 * SMALLEST_READ)
        assert sum(answer.held for answer in answers) < 16 * 2**20
        await pool.close()
        await eventually(lambda: buffer.read_size == LARGEST_READ)
