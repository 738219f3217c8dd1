import asyncio

from tenure.store.fleet import membership
from tenure.store.objects import url_id
from tenure.store.purging.purges import Purge, PurgeKind
from tests.support.stores import Stores
from tests.support.waiting import eventually

ID = url_id("news", b"http", b"news.example/a")


async def test_one_worker_wins_and_the_other_waits_for_its_release(stores):
    second = await stores.open()
    held = await stores.first.lock(ID)
    refused = await second.lock(ID)
    waiting = asyncio.create_task(second.wait_for_release(ID, timeout=100))
    await second.lookup(ID)
    assert (held.won, refused.won, waiting.done()) == (True, False, False)

    stores.first.release(held)

    await asyncio.wait_for(waiting, 20)


async def test_a_worker_holds_its_lock_until_its_last_fetch_ends(stores):
    first, second = await stores.first.lock(ID), await stores.first.lock(ID)
    other = await stores.open()
    stores.first.release(first)
    stores.first.release(first)

    assert second.won
    assert not (await other.lock(ID)).won


async def test_the_lock_of_a_worker_that_is_gone_runs_out(stores):
    dead = await stores.open()
    await dead.lock(ID)
    await dead.close()

    async def won():
        return (await stores.first.lock(ID)).won

    assert await eventually(won)


async def test_a_lone_worker_locks_late_and_a_newcomer_still_reaches_it(each_redis, monkeypatch):
    monkeypatch.setattr(membership, "_SETTLING", 0)
    heard = []
    async with Stores(each_redis) as lone:
        lone.first.on_purge(heard.append)
        assert lone.first.membership.alone
        lock = await lone.first.lock(ID)
        assert lock.won

        monkeypatch.setattr(membership, "_SETTLING", 100)
        newcomer = await lone.open()
        purge = Purge(PurgeKind.URL, "news", b"news.example/a")
        await newcomer.purge(purge)

        assert heard == [purge]
        assert not lone.first.membership.alone
        await eventually(lambda: lone.client.keys(f"{lone.settings.prefix}:*:c:*"))
        assert not (await newcomer.lock(ID)).won
        assert await lone.put(lock=lock) is None
