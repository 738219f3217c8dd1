import random

import pytest

from tenure.control.observations import Occupancy
from tenure.store.errors import BodyLostError, StoreFullError
from tenure.store.keys import Keys
from tenure.store.ledger import VARIANT_LIMIT
from tenure.store.ledger.entries import UpdateResult
from tenure.store.ledger.scan import Scan
from tenure.store.objects import CHUNK_SIZE, Variants, url_id, variant_id
from tenure.store.purging.purges import Purge, PurgeKind
from tests.support.stores import MemoryBody, make_object

LARGE = random.Random(1).randbytes(2 * CHUNK_SIZE + 5)
URL_ID = url_id("news", b"http", b"news.example/a")


async def entry_of(stores, id):
    entries, _ = await stores.first.ledger.read([id])
    return entries[id]


async def heal(stores):
    for _ in range(3):
        await stores.sweep()
        await Scan(stores.first.ledger.shards).advance(1000, described=False)
    while any(stores.client.hexists(key, "repair") for key in stores.keys("*:state")):
        await stores.sweep()


async def test_an_object_comes_back_whole_and_its_ttl_is_its_timer(stores):
    stored = await stores.put(timer=100, tags=(b"front",))

    assert await stores.first.lookup(stored.id) == stored
    assert 90_000 < stores.client.pttl(stores.keys("*:o:*")[0]) <= 100_001


async def test_every_key_names_the_format_and_has_a_hash_tag(stores):
    await stores.put(body=LARGE, tags=(b"front",), variant=b"gzip")

    assert len(stores.keys("v1:{*}:*")) == len(stores.keys("*")) > 5


async def test_occupancy_follows_stores_replacements_and_expiry(stores):
    await stores.put("/a", b"x" * 5000, timer=10)
    await stores.put("/a", b"x" * 1000, timer=10)
    kept = await stores.put("/b", b"y" * 3000, timer=50, publisher="blog")
    await stores.sweep()
    assert {name: used.objects for name, used in stores.sweeper.occupancy.items()} == {
        "news": 1,
        "blog": 1,
    }
    assert 1000 < stores.sweeper.occupancy["news"].bytes < 1300

    stores.now += 11

    assert await stores.sweep() == {URL_ID}
    size = (await entry_of(stores, kept.id)).size
    assert stores.sweeper.occupancy == {"blog": Occupancy(size, 1)}
    assert (await stores.first.ledger.read([]))[1] == Occupancy(size, 1)


async def test_a_light_sweep_misses_no_change_and_soon_checks_the_ledger(stores):
    sweeper = stores.sweeper
    await sweeper.sweep()

    await stores.put("/a", timer=10)
    await stores.put("/b", timer=50)
    assert await sweeper.sweep(thorough=False) == []
    assert sweeper.occupancy["news"].objects == 2

    stores.now += 11
    assert [entry.id for entry in await sweeper.sweep(thorough=False)] == [URL_ID]

    await sweeper.sweep()
    stores.client.delete(*stores.keys("*:deadlines"))
    for _ in range(10):
        await sweeper.sweep(thorough=False)
    assert sweeper.occupancy == {}
    await heal(stores)


async def test_history_outlives_the_object(stores):
    await stores.put(history=b"seen twice", timer=1)
    stores.now += 2
    await stores.sweep()

    entry = await entry_of(stores, URL_ID)

    assert (entry.history, entry.version) == (b"seen twice", b"")


async def test_an_update_moves_the_ttl_unless_another_worker_wrote_first(stores):
    await stores.put(timer=10)
    entry = await entry_of(stores, URL_ID)
    ledger = stores.first.ledger

    assert await ledger.update([(entry, b"ours", stores.now + 500)]) == [UpdateResult.UPDATED]
    assert await ledger.update([(entry, b"theirs", stores.now + 1)]) == [UpdateResult.CONFLICT]

    assert (await entry_of(stores, URL_ID)).history == b"ours"
    assert stores.client.ttl(stores.keys("*:o:*")[0]) > 400


async def test_a_deadline_in_the_past_removes_the_object(stores):
    await stores.put()
    entry = await entry_of(stores, URL_ID)

    assert await stores.first.ledger.update([(entry, b"h", stores.now)]) == [UpdateResult.EXPIRED]
    assert await stores.first.lookup(URL_ID) is None


async def test_the_soonest_deadlines_come_first_across_shards(stores):
    timers = random.Random(2).sample(range(100, 1000), 200)
    ids = {timer: (await stores.put(f"/{timer}", timer=timer)).id for timer in timers}

    entries, horizon = await stores.first.ledger.soonest(per_shard=4)

    assert len(entries) >= 4
    assert [entry.id for entry in entries] == [ids[t] for t in sorted(timers)[: len(entries)]]
    assert horizon == entries[-1].deadline


async def test_an_object_that_was_hit_since_it_was_chosen_is_not_evicted(stores):
    await stores.put("/a", timer=10)
    await stores.put("/b", timer=20)
    ledger = stores.first.ledger
    chosen, _ = await ledger.soonest(per_shard=4)
    await ledger.update([(chosen[0], b"hit", stores.now + 99)])

    assert await ledger.evict(chosen) == [False, True]


async def test_variants_are_listed_newest_first_and_leave_with_their_objects(stores):
    await stores.put(variant=b"identity", timer=50)
    gzip = await stores.put(variant=b"gzip", timer=10)
    assert await stores.first.lookup(URL_ID) == Variants((b"gzip", b"identity"))
    assert await stores.first.lookup(variant_id(URL_ID, b"gzip")) == gzip
    assert stores.client.ttl(Keys(stores.settings.prefix).object(URL_ID)) > 40

    stores.now += 11
    await stores.sweep()
    assert await stores.first.lookup(URL_ID) == Variants((b"identity",))

    stores.now += 50
    await stores.sweep()
    assert stores.keys("*:o:*") == []


async def test_variants_of_one_url_are_bounded(stores):
    for number in range(VARIANT_LIMIT + 5):
        await stores.put(variant=b"%d" % number)

    names = (await stores.first.lookup(URL_ID)).names

    assert names == tuple(b"%d" % number for number in range(VARIANT_LIMIT + 4, 4, -1))


async def test_a_url_holds_one_object_or_variants_never_both(stores):
    await stores.put()
    await stores.put(variant=b"gzip")
    assert stores.discrepancies() == []

    plain = await stores.put()

    assert await stores.first.lookup(URL_ID) == plain
    assert len(stores.keys("*:o:*")) == 1


async def test_discarding_an_object_spares_the_variants_that_replaced_it(stores):
    plain = await stores.put()
    variant = await stores.put(variant=b"gzip")

    await stores.first.discard(plain)

    assert (await stores.first.lookup(plain.id)).names == (variant.variant,)


async def test_a_large_body_is_read_by_chunk_and_replaced_whole(stores):
    await stores.put(body=LARGE[::-1])
    stored = await stores.put(body=LARGE)

    chunks = [await stores.read_chunk(stored, index) for index in range(3)]

    assert b"".join(chunks) == LARGE
    assert len(stores.keys("*:b:*")) == 1


async def test_a_body_whose_writer_died_is_invisible_and_has_a_ttl(stores):
    stored = make_object(body=LARGE)
    await stores.first.bodies.write(stored, MemoryBody(LARGE))

    assert await stores.first.lookup(stored.id) is None
    assert 0 < stores.client.ttl(stores.keys("*:b:*")[0]) <= 15
    await stores.first.bodies.delete(stored)


async def test_a_corrupt_chunk_removes_the_object(stores):
    stored = await stores.put(body=LARGE)
    stores.client.hset(stores.keys("*:b:*")[0], "1", b"rot")

    with pytest.raises(BodyLostError):
        await stores.read_chunk(stored, 1)
    assert await stores.first.lookup(stored.id) is None


@pytest.mark.parametrize("value", [b"", b"rot", b"V" + b"x" * 30, b"O0" + b"\xff" * 40])
async def test_a_corrupt_value_reads_as_a_miss_and_leaves_the_ledger(stores, value):
    stored = await stores.put()
    stores.client.set(stores.keys("*:o:*")[0], value, keepttl=True)

    assert await stores.first.lookup(stored.id) is None


@pytest.mark.parametrize(
    "lost", ["o:*", "b:*", "lines", "deadlines", "totals", "state", "tags", "used"]
)
async def test_the_ledger_heals_when_redis_loses_a_key(stores, lost):
    for number in range(40):
        await stores.put(f"/{number}", tags=(b"tag",), variant=b"gzip" * (number % 2))
    await stores.put("/large", LARGE)
    await heal(stores)
    stores.client.delete(sorted(stores.keys(f"*}}:{lost}"))[0])

    await heal(stores)
    await stores.sweep()

    assert stores.discrepancies() == []
    assert 30 <= stores.sweeper.occupancy["news"].objects < 41


async def test_a_write_does_not_hide_that_redis_has_lost_the_totals(stores):
    await stores.put("/a", variant=b"gzip")
    await heal(stores)
    stores.client.delete(*stores.keys("*}:totals"))
    await stores.put("/a", variant=b"br")

    await heal(stores)
    await stores.sweep()

    assert stores.discrepancies() == []


async def test_an_entry_that_only_python_finds_damaged_is_removed(stores):
    await stores.put()
    (key,) = stores.keys("*:lines")
    stores.client.hset(key, URL_ID, stores.client.hget(key, URL_ID).replace(b"news", b"n\xffws"))
    assert (await entry_of(stores, URL_ID)).version == b""

    await Scan(stores.first.ledger.shards).advance(1000, described=True)
    await heal(stores)

    assert stores.keys("*:o:*") == stores.keys("*:lines") == []


async def test_a_full_redis_refuses_objects_but_still_reads_and_purges(fragile):
    stored = await fragile.put()
    fragile.client.config_set("maxmemory", 1)

    with pytest.raises(StoreFullError):
        await fragile.put("/b")

    assert await fragile.first.lookup(stored.id) == stored
    assert await fragile.first.purge(Purge(PurgeKind.PUBLISHER, "news")) == 1


async def test_endless_distinct_urls_leave_nothing_that_grows(stores):
    store = stores.first
    store.ledger.shards.limit_histories(320)
    for number in range(1500):
        await stores.put(f"/{number}", timer=1, tags=(b"%d" % number,), variant=b"v" * (number % 2))
        store.release(await store.lock(url_id("news", b"http", b"%d" % number)))
    stores.now += 2
    await stores.sweep()

    remembered = sum(stores.client.hlen(key) for key in stores.keys("*:history:*"))
    lasting = [key for key in stores.keys("*") if stores.client.pttl(key) == -1]

    assert 160 <= remembered <= 320
    assert {key.rpartition(b":")[2] for key in lasting} <= {
        b"state",
        b"used",
        b"young",
        b"old",
        b"workers",
        b"roster",
    }
