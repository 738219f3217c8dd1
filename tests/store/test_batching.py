import asyncio

from tenure.store.batching import Batcher


def doubling(batches, gate=None):
    async def run(items):
        batches.append(items)
        if gate is not None:
            await gate.wait()
        return [2 * item for item in items]

    return run


async def test_spacing_delays_neither_the_first_batch_nor_a_full_one():
    batches = []
    batcher = Batcher(doubling(batches), limit=2, spacing=1000)

    assert await batcher.submit(1) == 2
    assert await asyncio.gather(batcher.submit(2), batcher.submit(3)) == [4, 6]
    assert batches == [[1], [2, 3]]


async def test_spacing_gathers_what_comes_soon_after_a_batch():
    batches = []
    batcher = Batcher(doubling(batches), limit=10, spacing=0.2)
    await batcher.submit(1)

    batcher.submit(2)
    for _ in range(5):
        await asyncio.sleep(0)
    await batcher.submit(3)

    assert batches == [[1], [2, 3]]


async def test_catching_up_waits_while_the_backlog_is_long():
    gate = asyncio.Event()
    batcher = Batcher(doubling([], gate), limit=2)
    results = asyncio.gather(*map(batcher.submit, range(10)))

    caught_up = asyncio.create_task(batcher.catch_up(3))
    await asyncio.wait([caught_up], timeout=0.02)
    assert not caught_up.done()
    gate.set()

    await caught_up
    assert await results == list(range(0, 20, 2))
