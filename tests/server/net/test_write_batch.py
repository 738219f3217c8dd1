"""Small responses wait for the end of the loop's turn, and nothing may overtake or lose them."""

import asyncio

import pytest

from tenure.server.net.write_batch import WriteBatch
from tests.support.client import encode_head
from tests.support.gateway import wired

HOST = ("Host", "site.example")


@pytest.mark.parametrize("last", [[HOST, ("Connection", "close")], [("A b", "c")]])
async def test_responses_keep_their_order_up_to_a_close(last):
    bodies = {"/small": b"s", "/large": b"L" * 100_000}
    targets = ["/small", "/small", "/large", "/small", "/large", "/small"]
    async with wired() as (gateway, _), gateway.client() as client:
        gateway.handler.ready |= bodies
        heads = [encode_head(f"GET {target} HTTP/1.1", [HOST]) for target in targets]
        client.write(b"".join(heads) + encode_head("GET /small HTTP/1.1", last))

        assert [(await client.response()).body for _ in targets] == [bodies[t] for t in targets]
        assert (await client.response()).status == (200 if HOST in last else 400)
        assert await client.is_closed()


async def test_all_are_encrypted_before_any_is_written():
    steps = []

    class Writer:
        def __init__(self, data):
            self.data = data

        def take_batched(self):
            steps.append("take")
            return self.data

        def write(self, data):
            steps.append(data)

    batch = WriteBatch(asyncio.get_running_loop())
    for data in (b"a", b"", b"b"):
        batch.add(Writer(data))
    assert steps == []

    await asyncio.sleep(0)
    assert steps == ["take", "take", "take", b"a", b"b"]
