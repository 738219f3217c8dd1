"""Bodies that are chunked, too large, or lost."""

import asyncio
import tempfile

import pytest

from tenure.cache.fetch import spool
from tenure.store.objects import CHUNK_SIZE
from tests.support.client import BrokenTransferError, chunk
from tests.support.origin import Barrier, head, reply
from tests.support.site import FRESH, MIB, noise, serving

SMALL_CACHE = {"cache": {"capacity": "4MiB"}}
LARGE = noise(24 * MIB)
"""More than the sockets between the proxy and a client hold."""


def unknown_length(body):
    pieces = [chunk(body[start : start + MIB]) for start in range(0, len(body), MIB)]
    return [head(FRESH, chunked=True), *pieces, chunk(b"")]


async def warm_small_objects(site):
    site.origin.on("/small", reply(noise(20_000), FRESH))
    for number in range(20):
        await site.warm(f"/small?{number}")


@pytest.mark.parametrize("size", [CHUNK_SIZE, CHUNK_SIZE + 1, 2 * CHUNK_SIZE, MIB + 1])
async def test_bodies_at_the_edges_of_chunks_come_back_whole(site, size):
    site.origin.on("/", unknown_length(LARGE[:size]))

    assert [(await site.warm()).body for _ in range(2)] == [LARGE[:size]] * 2
    assert site.results == {"miss": 1, "hit": 1}


@pytest.mark.parametrize("known_length", [True, False])
async def test_an_object_too_large_to_store_streams_through_and_evicts_nothing(
    start_site, known_length
):
    site = await start_site(config=SMALL_CACHE)
    await warm_small_objects(site)
    site.origin.on("/", reply(LARGE, FRESH) if known_length else unknown_length(LARGE))

    assert (await site.warm()).body == LARGE
    assert (len(site.proxy.stored()), site.refusals) == (20, {"too_large": 1})


@pytest.mark.parametrize("size", [MIB - 10_000, 4 * MIB - 100_000])
async def test_one_object_nearly_as_large_as_the_cache_does_not_empty_it(start_site, size):
    site = await start_site(config=SMALL_CACHE)
    await warm_small_objects(site)
    site.origin.on("/", reply(LARGE[:size], FRESH))

    assert [(await site.warm()).body for _ in range(3)] == [LARGE[:size]] * 3
    assert sum(b"small" in stored.url for stored in site.proxy.stored()) == 20


@pytest.mark.parametrize("changes", [False, True])
async def test_a_stalled_client_of_a_body_that_outgrew_the_limit_finishes_alone(
    start_site, monkeypatch, changes
):
    monkeypatch.setattr(spool, "PATIENCE", 0.05)
    site = await start_site(config=SMALL_CACHE)
    barrier = Barrier()
    site.origin.on("/", [barrier, unknown_length(LARGE)], reply(LARGE[changes:], FRESH))
    stalled = await site.begin()
    await barrier.reached()
    quick = site.crowd(1)
    await site.waiting(1)
    barrier.open()

    assert (await quick)[0].body == LARGE
    if changes:
        with pytest.raises(BrokenTransferError):
            await stalled.response()
    else:
        assert (await stalled.response()).body == LARGE
    assert site.fetches == 2


@pytest.fixture
def no_temporary_files(monkeypatch, tmp_path):
    monkeypatch.setattr(spool, "PATIENCE", 0.05)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))


async def beside_a_stalled_client(site, first, second, headers=None):
    """The stalled client, once a quick one has had all of the fetch that they share."""
    barrier = Barrier()
    site.origin.on("/", [barrier, first], second)
    stalled = await site.stall("/", headers)
    await barrier.reached()
    quick = site.crowd(1)
    await site.waiting(1)
    barrier.open()
    assert (await quick)[0].body == LARGE[: 6 * MIB]
    return stalled


@pytest.mark.parametrize(
    ("script", "headers", "part"),
    [
        (serving(LARGE[: 6 * MIB]), None, slice(6 * MIB)),
        (unknown_length(LARGE[: 6 * MIB]), None, slice(6 * MIB)),
        (serving(LARGE[: 6 * MIB]), {"Range": f"bytes=9-{MIB - 1}"}, slice(9, MIB)),
    ],
    ids=["length", "chunked", "range"],
)
async def test_without_a_temporary_file_a_stalled_client_holds_up_only_itself(
    site, no_temporary_files, script, headers, part
):
    stalled = await beside_a_stalled_client(site, script, script, headers)

    assert (await stalled.resume().response()).body == LARGE[part]
    assert (site.fetches, site.refusals) == (2, {"no_spool": 1})


@pytest.mark.parametrize("headers", [None, {"Range": "bytes=9-"}], ids=["whole", "range"])
@pytest.mark.parametrize(
    "second",
    [
        serving(LARGE[1 : 6 * MIB + 1]),
        serving(LARGE[: 7 * MIB]),
        serving(LARGE[: 6 * MIB], {**FRESH, "ETag": '"v2"'}),
    ],
    ids=["bytes", "length", "etag"],
)
async def test_a_client_that_was_left_behind_never_gets_the_rest_of_another_version(
    site, no_temporary_files, second, headers
):
    stalled = await beside_a_stalled_client(site, serving(LARGE[: 6 * MIB]), second, headers)

    with pytest.raises(BrokenTransferError):
        await stalled.resume().response()


async def test_without_a_temporary_file_crowds_still_share_a_fetch(site, no_temporary_files):
    for number in (1, 2):
        barrier = Barrier()
        site.origin.on("/", [barrier, reply(LARGE[: MIB + 1], FRESH)])
        crowd = site.crowd(40)
        await site.waiting(39)
        barrier.open()

        assert {response.body for response in await crowd} == {LARGE[: MIB + 1]}
        assert site.fetches == number


DAMAGE = {
    "head lost": lambda redis, head, body: redis.delete(head),
    "head corrupt": lambda redis, head, body: redis.setrange(head, 60, b"damage"),
    "body lost": lambda redis, head, body: redis.delete(body),
    "first chunk corrupt": lambda redis, head, body: redis.hset(body, "0", b"damage"),
    "later chunk lost": lambda redis, head, body: redis.hdel(body, "2"),
    "later chunk corrupt": lambda redis, head, body: redis.hset(body, "2", bytes(CHUNK_SIZE)),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize(
    "script", [serving, lambda body: reply(body, FRESH)], ids=["ranges", "whole"]
)
async def test_damage_in_redis_costs_a_fetch_and_is_repaired(site, damage, script):
    body = LARGE[:MIB]
    site.origin.on("/", script(body))
    await site.warm()
    DAMAGE[damage](site.proxy.redis.client, *site.proxy.keys("o:*"), *site.proxy.keys("b:*"))

    for _ in range(3):
        response = await site.warm()
        assert (response.status, response.body) == (200, body)
    assert response.headers["cache-status"].startswith("Tenure; hit")


async def test_a_lost_chunk_of_an_object_that_has_changed_breaks_the_transfer(site):
    site.origin.on("/", serving(noise(MIB, 1)), serving(noise(MIB, 2)))
    await site.warm()
    site.proxy.redis.client.hdel(*site.proxy.keys("b:*"), "2")

    with pytest.raises(BrokenTransferError):
        await site.get()
    assert (await site.get()).body == noise(MIB, 2)


async def test_a_download_survives_the_death_of_redis(start_site, own_redis):
    site = await start_site(redis=own_redis)
    site.origin.on("/", serving(LARGE))
    await site.warm()
    client = await site.begin()
    received = await client.head()
    await asyncio.to_thread(own_redis.stop)

    assert b"".join([piece async for piece in client.pieces(received)]) == LARGE
    assert site.asked("range")[1].startswith("bytes=")


async def test_a_signed_in_readers_public_download_survives_the_loss_of_its_chunks(site):
    body = noise(6 * MIB)
    public, own = serving(body), reply(noise(6 * MIB, 1), {"Cache-Control": "private"})
    site.origin.on("/", lambda request: own if "cookie" in request.headers else public)
    await site.warm()
    read = site.proxy.store.bodies.read

    async def lose_after_the_first(stored, piece):
        if piece.start:
            site.proxy.redis.client.delete(*site.proxy.keys("b:*"))
        return await read(stored, piece)

    site.proxy.store.bodies.read = lose_after_the_first

    assert (await site.get("/", {"Cookie": "id=1"})).body == body
