import asyncio
import io
import random
import tempfile

import pytest

from tenure.cache import budgets
from tenure.cache.fetch import spool as module
from tenure.cache.fetch.buffer import MEMORY_LIMIT
from tenure.cache.fetch.spool import WINDOW, BrokenBodyError, LeftBehindError, Spool
from tenure.config.settings import Settings
from tenure.metrics.declarations import Metrics
from tenure.rules.results import Refusal

BODY = random.Random(0).randbytes(3 * WINDOW)
STEP = 100_000


@pytest.fixture
async def resources(monkeypatch):
    """With 64 MiB of memory and 15 MiB of disk. All must have been given back at the end."""
    monkeypatch.setattr(budgets, "DISK_LIMIT", 0)
    publishers = {"site": {"origins": ["http://127.0.0.1:1"]}}
    config = {"publishers": publishers, "cache": {"max_object_size": len(BODY)}}
    owner = budgets.Budgets(Metrics(publishers))
    resources = owner.reconfigure(Settings.model_validate(config))["site"]
    yield resources
    owner.clock.stop()
    assert (resources.memory.used, resources.disk.used) == (0, 0)


@pytest.fixture
def new_spool(resources):
    def new(length, limit=3 * WINDOW):
        spool = Spool(length, limit)
        spool.open(resources)
        return spool

    return new


async def fill(spool, body=BODY):
    source = io.BytesIO(body)

    async def read():
        return source.read(STEP)

    await spool.fill(read)
    spool.release()


def reading(spool):
    async def read():
        received = bytearray()
        try:
            while data := await spool.next_piece(reader, len(received), len(BODY) + 1):
                received += data
        finally:
            spool.leave(reader)
        return received

    reader = object()
    spool.join(reader)
    return read()


@pytest.mark.parametrize("size", [0, 1, MEMORY_LIMIT, MEMORY_LIMIT + 1, len(BODY)])
@pytest.mark.parametrize("known", [True, False])
async def test_a_reader_that_starts_after_the_end_gets_it_all(new_spool, size, known):
    spool = new_spool(size if known else None)
    late = reading(spool)
    await fill(spool, BODY[:size])
    assert await late == BODY[:size]
    assert spool.joinable is (size <= MEMORY_LIMIT), "the last reader closes the file"


async def test_a_body_past_the_limit_reaches_every_reader_through_the_window(new_spool):
    spool = new_spool(None, 2 * MEMORY_LIMIT)
    *bodies, _ = await asyncio.gather(reading(spool), reading(spool), fill(spool))
    assert bodies == [BODY, BODY]
    assert spool.overflow is Refusal.TOO_LARGE


async def test_the_window_holds_the_origin_back_and_lets_it_go_when_nobody_reads(new_spool):
    spool = new_spool(None, STEP)
    spool.join("stalled")
    filling = asyncio.create_task(fill(spool))
    await asyncio.sleep(0)
    assert WINDOW < spool.size <= WINDOW + 2 * STEP
    spool.leave("stalled")
    await filling
    assert spool.broken


async def test_a_stalled_reader_is_left_behind(new_spool, monkeypatch):
    monkeypatch.setattr(module, "PATIENCE", 0.01)
    spool = new_spool(None, STEP)
    spool.join("stalled")
    body, _ = await asyncio.gather(reading(spool), fill(spool))
    assert body == BODY
    with pytest.raises(LeftBehindError):
        await spool.next_piece("stalled", STEP, STEP + 1)
    assert await spool.next_piece("stalled", 0, STEP) == BODY[: module.PIECE]
    spool.leave("stalled")


@pytest.mark.parametrize("length", [len(BODY), None])
async def test_without_a_temporary_file_the_body_still_arrives(
    new_spool, monkeypatch, tmp_path, length
):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    spool = new_spool(length)
    body, _ = await asyncio.gather(reading(spool), fill(spool))
    assert body == BODY
    assert spool.overflow is Refusal.NO_SPOOL


async def test_a_body_cut_short_is_an_error_and_not_an_end(new_spool):
    spool = new_spool(None, STEP)
    reader = reading(spool)
    spool.append(b"half")
    spool.release()
    with pytest.raises(BrokenBodyError):
        await reader


async def test_spools_share_one_budget_of_disk_and_give_it_back(new_spool):
    first, second = new_spool(len(BODY)), new_spool(len(BODY))
    first.release()
    second.release()
    third = new_spool(len(BODY))
    third.release()

    assert [each.overflow for each in (first, second, third)] == [None, Refusal.NO_SPOOL, None]


async def test_bodies_fill_half_the_memory_then_the_disk_then_the_rest_of_the_memory(
    new_spool, resources
):
    spools, places = [], []
    for _ in range(80):
        before = resources.disk.used
        spools.append(new_spool(MEMORY_LIMIT))
        on_disk = resources.disk.used > before
        places.append("nowhere" if spools[-1].overflow else "disk" if on_disk else "memory")
    for spool in spools:
        spool.release()

    assert places == 32 * ["memory"] + 15 * ["disk"] + 32 * ["memory"] + ["nowhere"]


async def test_small_files_count_as_larger_so_that_they_cannot_be_many(new_spool, resources):
    resources.memory.add(2**30)
    spools = [new_spool(None) for _ in range(61)]
    for spool in spools:
        spool.append(BODY[:STEP])
        spool.pin()
        spool.release()
    for spool in spools:
        spool.unpin()
    resources.memory.add(-(2**30))

    assert [spool.overflow for spool in spools] == 60 * [None] + [Refusal.NO_SPOOL]


async def test_a_pinned_spool_waits_for_a_reader_that_comes_late(new_spool):
    spool = new_spool(None, STEP)
    spool.pin()
    filling = asyncio.create_task(fill(spool))
    await asyncio.sleep(0)
    late = reading(spool)
    spool.unpin()

    assert await late == BODY
    await filling
