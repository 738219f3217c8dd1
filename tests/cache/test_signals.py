import asyncio
from collections import Counter

from tenure.cache.signals import Latch, Signal


async def test_a_crowd_is_woken_in_order_and_a_few_in_each_turn():
    signal, woken, turn = Signal(), {}, 0

    async def wait(number):
        await signal.wait()
        woken[number] = turn

    tasks = [asyncio.create_task(wait(number)) for number in range(1000)]
    await asyncio.sleep(0)
    for task in tasks[100:200]:
        task.cancel()
    signal.notify_all()
    while len(woken) < 900:
        turn += 1
        await asyncio.sleep(0)

    assert list(woken) == [*range(100), *range(200, 1000)]
    assert max(Counter(woken.values()).values()) == 32


async def test_a_waiter_that_comes_during_the_waking_waits_for_the_next_notification():
    signal = Signal()
    early = [asyncio.create_task(signal.wait()) for _ in range(200)]
    await asyncio.sleep(0)
    signal.notify_all()
    late = asyncio.create_task(signal.wait())
    await asyncio.gather(*early)
    await asyncio.sleep(0)

    assert not late.done()
    signal.notify_one()
    await late


async def test_a_latch_stays_set():
    latch = Latch()
    before = asyncio.create_task(latch.wait())
    await asyncio.sleep(0)
    latch.set()

    assert await asyncio.gather(before, latch.wait()) == [None, None]
