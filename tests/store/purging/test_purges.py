import asyncio
import itertools

import pytest

from tenure.store import record
from tenure.store.errors import StoreUnavailableError
from tenure.store.objects import url_id
from tenure.store.purging.patterns import Pattern
from tenure.store.purging.purges import Purge, PurgeKind
from tests.support.stores import Stores
from tests.support.waiting import eventually

URL_ID = url_id("news", b"http", b"news.example/a")
PURGES_OF_A = [
    Purge(PurgeKind.URL, "news", b"news.example/a"),
    Purge(PurgeKind.PREFIX, "news", b"news.example/a"),
    Purge(PurgeKind.TAG, "news", b"front"),
    Purge(PurgeKind.PUBLISHER, "news"),
    Purge(PurgeKind.PATTERN, "news", pattern=Pattern(b"a$")),
]


@pytest.mark.parametrize(
    ("purge", "left"),
    [
        (PURGES_OF_A[0], {"longer", "other", "blog"}),
        (PURGES_OF_A[1], {"other", "blog"}),
        (Purge(PurgeKind.PREFIX, "news", b"/a/"), {"gzip", "identity", "https", "other", "blog"}),
        (PURGES_OF_A[2], {"https", "longer", "blog"}),
        (PURGES_OF_A[3], {"blog"}),
    ],
)
async def test_a_purge_takes_what_it_covers_and_no_more(stores, purge, left):
    objects = {
        "gzip": await stores.put("/a", variant=b"gzip", tags=(b"front",)),
        "identity": await stores.put("/a", variant=b"identity", tags=(b"front", b"sport")),
        "https": await stores.put("/a", scheme=b"https"),
        "longer": await stores.put("/a/b", tags=(b"frontier",)),
        "other": await stores.put("/b", tags=(b"front",)),
        "blog": await stores.put("/a", publisher="blog", tags=(b"front",)),
    }

    assert await stores.first.purge(purge) == len(objects) - len(left)

    for name, stored in objects.items():
        assert bool(await stores.first.lookup(stored.id)) == (name in left)
        assert purge.covers(stored.publisher, stored.url, stored.tags) == (name not in left)


@pytest.mark.parametrize("soft", [False, True])
@pytest.mark.parametrize("kind", [PurgeKind.TAG, PurgeKind.PREFIX])
async def test_a_purge_of_many_objects_takes_several_steps(stores, kind, soft):
    objects = [await stores.put(f"/{number}", tags=(b"news",)) for number in range(600)]

    assert await stores.first.purge(Purge(kind, "news", b"news", soft)) >= 600

    found = await asyncio.gather(*(stores.first.lookup(stored.id) for stored in objects))
    assert all(stored.soft_purged if soft else stored is None for stored in found)


@pytest.mark.parametrize("purge", PURGES_OF_A)
async def test_a_fetch_that_began_before_a_purge_is_not_stored(stores, purge):
    before = await stores.first.lock(URL_ID)
    await (await stores.open()).purge(purge)
    after = await stores.first.lock(URL_ID)

    assert not await stores.put(lock=before, tags=(b"front",))
    assert await stores.put(lock=after, tags=(b"front",))


async def test_an_unrelated_purge_does_not_stop_a_fetch(stores):
    lock = await stores.first.lock(URL_ID)
    await stores.first.purge(Purge(PurgeKind.TAG, "news", b"sport"))
    await stores.first.purge(Purge(PurgeKind.PUBLISHER, "blog"))

    assert await stores.put(lock=lock, tags=(b"front",))


async def test_a_purge_still_counts_after_its_mark_has_made_way_for_others(stores):
    lock = await stores.first.lock(URL_ID)
    await stores.first.purge(PURGES_OF_A[0])
    urls = (b"news.example/%d" % number for number in range(100_000))
    neighbours = [url for url in urls if url_id("news", b"http", url)[0] == URL_ID[0]][:1100]
    for url in neighbours:
        await stores.first.purge(Purge(PurgeKind.URL, "news", url))

    assert max(stores.client.zcard(key) for key in stores.keys("*:marks")) == 1024
    assert not await stores.put(lock=lock)


@pytest.mark.parametrize("purge", PURGES_OF_A)
async def test_every_worker_has_heard_a_purge_when_it_returns(stores, purge):
    await stores.put(tags=(b"front",))
    heard = [[], [], []]
    for store, log in zip(
        [stores.first, await stores.open(), await stores.open()], heard, strict=True
    ):
        store.on_purge(log.append)

    await stores.first.purge(purge)

    assert all(purge in log or None in log for log in heard)


@pytest.mark.parametrize("others", [5, 1010])
async def test_purges_made_during_an_outage_are_done_before_any_worker_reads(fragile, others):
    stored = await fragile.put()
    reader = await fragile.open()
    heard = []
    reader.on_purge(heard.append)
    fragile.client.save()
    fragile.server.stop()
    await eventually(lambda: not reader.available)

    for url in [b"%d" % number for number in range(others)] + [stored.url]:
        with pytest.raises(StoreUnavailableError):
            await fragile.first.purge(Purge(PurgeKind.URL, "news", url))
    fragile.server.start()
    await eventually(lambda: reader.available)

    assert await reader.lookup(stored.id) is None
    assert None in heard


async def test_a_purge_does_not_search_through_other_programs_keys(own_redis):
    own_redis.client.mset({f"other:{number}": "" for number in range(5000)})
    async with Stores(own_redis) as stores:
        await stores.put(tags=(b"front",))
        await stores.sweep()
        assert await stores.first.purge(PURGES_OF_A[2]) == 1

    assert "cmdstat_scan" not in own_redis.client.info("commandstats")


@pytest.mark.parametrize("sequence_known", [True, False])
@pytest.mark.parametrize("lost", ["tags", "lines", "state"])
async def test_an_object_that_the_ledger_has_lost_is_suspect_after_a_purge(
    stores, lost, sequence_known
):
    stored = await stores.put(tags=(b"front",))
    if not sequence_known:
        stored.sequence = 0
        stores.client.set(*stores.keys("*:o:*"), record.encode(stored), keepttl=True)
    other = await stores.open()
    stores.client.delete(*stores.keys(f"*}}:{lost}"))

    await stores.first.purge(PURGES_OF_A[2])

    for store in (stores.first, other):
        assert (await store.lookup(stored.id)).suspect
    while stores.keys("*:o:*"):
        await stores.sweep()


@pytest.mark.parametrize("later_purges", [0, 1])
async def test_a_purge_still_counts_after_redis_has_evicted_its_mark(stores, later_purges):
    lock = await stores.first.lock(URL_ID)
    await stores.first.purge(PURGES_OF_A[0])
    stores.client.delete(*stores.keys("*:marks"))
    for _ in range(later_purges):
        await stores.first.purge(Purge(PurgeKind.TAG, "news", b"sport"))

    assert not await stores.put(lock=lock)
    assert await stores.put()


@pytest.mark.parametrize("purge", [*PURGES_OF_A[1:], None])
async def test_a_round_trip_removes_only_a_few_objects_with_many_tags(fragile, monkeypatch, purge):
    tags = (b"front", *(b"%d" % number for number in range(1500)))
    for number in range(12):
        await fragile.put(f"/a/{number}/a", tags=tags)
    redis, counts = fragile.first.ledger.shards.redis, [12]
    send = redis._send

    async def counting(*arguments, **options):
        replies = await send(*arguments, **options)
        counts.append(sum(map(fragile.client.hlen, fragile.keys("*:lines"))))
        return replies

    monkeypatch.setattr(redis, "_send", counting)
    if purge is None:
        fragile.now += 1000
        await fragile.sweep()
    else:
        assert await fragile.first.purge(purge) == 12

    assert counts[-1] == 0
    assert max(before - after for before, after in itertools.pairwise(counts)) <= 3
