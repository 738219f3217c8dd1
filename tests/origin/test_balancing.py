import asyncio
import contextlib

import pytest

from tests.support.gateway import Gateway, wired
from tests.support.origin import CLOSE, Barrier, Origin, head, reply
from tests.support.waiting import eventually


@contextlib.asynccontextmanager
async def two_origins(**proxy):
    async with (
        Origin(reply(b"a")) as first,
        Origin(reply(b"b")) as second,
        Gateway([first, second], proxy) as gateway,
    ):
        yield gateway, first, second


async def served_by(gateway, count):
    return b"".join([(await gateway.fetch()).body for _ in range(count)])


def health(gateway):
    return [origin.healthy for origin in gateway.pool.health()]


@pytest.mark.parametrize(
    ("balance", "order"), [("round-robin", b"abab"), ("least-busy", b"bbbb"), ("first", b"aaaa")]
)
async def test_balancing_while_the_first_origin_has_a_request(balance, order):
    async with two_origins(balance=balance) as (gateway, first, _), gateway.client() as client:
        first.on("/held", barrier := Barrier())
        client.send("/held")
        await barrier.reached()
        await gateway.fetch()
        assert await served_by(gateway, 4) == order


async def test_a_failing_origin_is_left_alone_and_clients_see_no_error():
    async with two_origins(health={"failures": 2, "interval": "1h"}) as (gateway, first, _):
        first.on("/", CLOSE)
        assert await served_by(gateway, 8) == b"b" * 8
        assert (len(first.requests), health(gateway)) == (2, [False, True])
        assert gateway.metrics.origin_up.labels("site", first.url).value == 0


async def test_a_failed_origin_returns_after_a_trial():
    async with two_origins(health={"failures": 1, "interval": "20ms"}) as (gateway, first, _):
        first.on("/", CLOSE, CLOSE, reply(b"a"))

        async def is_back():
            answer = await gateway.fetch()
            assert answer.status == 200
            return answer.body == b"a"

        await eventually(is_back)
        assert health(gateway) == [True, True]


async def test_checks_take_an_origin_out_and_bring_it_back():
    checks = {"path": "/up", "host": "checks.example", "interval": "10ms"}
    async with two_origins(health=checks) as (gateway, first, second):
        first.on("/up", reply(status=503))
        await eventually(lambda: health(gateway) == [False, True])
        assert await served_by(gateway, 4) == b"bbbb"
        assert first.requests_for("/up")[0].headers["host"] == "checks.example"

        await second.stop()
        await eventually(lambda: health(gateway) == [False, False])
        assert await served_by(gateway, 2) == b"aa"

        first.on("/up", [head(status=103), reply(status=204)])
        await eventually(lambda: health(gateway) == [True, False])


async def test_requests_queue_in_order_at_the_connection_limit():
    async with wired(proxy={"max_connections": 1}) as (gateway, origin):
        origin.on("/0", [barrier := Barrier(), reply()])
        waiting = []
        for number in range(6):
            waiting.append(asyncio.create_task(gateway.fetch(f"/{number}")))
            await eventually(lambda: len(gateway.handler.seen) == len(waiting))
        waiting.pop(2).cancel()
        await eventually(lambda: gateway.metrics.client_connections.labels().value == 5)
        barrier.open()
        assert [answer.status for answer in await asyncio.gather(*waiting)] == [200] * 5
        assert [request.target for request in origin.requests] == ["/0", "/1", "/3", "/4", "/5"]
        assert (origin.connections, gateway.pool.health()[0].busy) == (1, 0)


async def test_a_request_that_queues_too_long_gets_503():
    limits = {"max_connections": 1, "response_timeout": "200ms"}
    async with wired(proxy=limits) as (gateway, origin), gateway.client() as uploading:
        uploading.send("/", {"Content-Length": 9}, method="PUT")
        await eventually(lambda: origin.requests)
        assert (await gateway.fetch()).status == 503
        assert (gateway.origin_errors("busy"), health(gateway)) == (1, [True])


async def test_a_full_origin_spills_to_the_next():
    async with two_origins(balance="first", max_connections=1) as (gateway, first, _):
        first.on("/held", barrier := Barrier())
        async with gateway.client() as client:
            client.send("/held")
            await barrier.reached()
            assert await served_by(gateway, 2) == b"bb"


async def test_event_streams_leave_room_for_other_requests():
    async with wired(proxy={"max_connections": 1}) as (gateway, origin), gateway.client() as client:
        origin.on("/events", head({"Content-Type": "text/event-stream"}, chunked=True))
        client.send("/events")
        await client.head()
        assert (await gateway.fetch()).body == b"ok"
