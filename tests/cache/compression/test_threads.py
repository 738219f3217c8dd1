import asyncio
import threading

import pytest

from tenure.cache.compression.threads import CodingThreads

PAGE, LARGE = 60_000, 8 * 2**20


@pytest.fixture
async def occupy():
    """`occupy(threads, size)` queues jobs that do not end before the test does."""
    done, jobs = threading.Event(), []

    def start(threads, size):
        while not threads.is_behind(size):
            jobs.append(threads.start(done.wait, size))

    yield start
    done.set()
    await asyncio.gather(*jobs)


async def runs(threads):
    async with asyncio.timeout(5):
        return not threads.is_behind(PAGE) and await threads.run(lambda: True, PAGE)


async def test_a_publisher_does_not_wait_for_anothers_queue(occupy):
    busy = CodingThreads()
    occupy(busy, PAGE)
    assert await runs(CodingThreads(shared_with=busy))


async def test_a_page_does_not_wait_for_large_bodies(occupy):
    threads = CodingThreads()
    occupy(threads, LARGE // 4)
    assert await runs(threads)
