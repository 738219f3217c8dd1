import asyncio
import random
import tempfile

import pytest

from tenure.cache import spool as module
from tenure.cache.spool import MEMORY_LIMIT, WINDOW, BrokenBodyError, LeftBehindError, Spool
from tenure.rules.results import Refusal

BODY = random.Random(0).randbytes(3 * WINDOW)
STEP = 100_000


async def fill(spool, body=BODY):
    for start in range(0, len(body), STEP):
        spool.append(body[start : start + STEP])
        if spool.overflow and not await spool.wait_for_room():
            break
    else:
        spool.finish()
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
async def test_a_reader_that_starts_after_the_end_gets_it_all(size, known):
    spool = Spool(size if known else None, len(BODY))
    late = reading(spool)
    await fill(spool, BODY[:size])
    assert await late == BODY[:size]
    assert spool.joinable is (size <= MEMORY_LIMIT), "the last reader closes the file"


async def test_a_body_past_the_limit_reaches_every_reader_through_the_window():
    spool = Spool(None, 2 * MEMORY_LIMIT)
    *bodies, _ = await asyncio.gather(reading(spool), reading(spool), fill(spool))
    assert bodies == [BODY, BODY]
    assert spool.overflow is Refusal.TOO_LARGE


async def test_the_window_holds_the_origin_back_and_lets_it_go_when_nobody_reads():
    spool = Spool(None, STEP)
    spool.join("stalled")
    filling = asyncio.create_task(fill(spool))
    await asyncio.sleep(0)
    assert WINDOW < spool.size <= WINDOW + 2 * STEP
    spool.leave("stalled")
    await filling
    assert spool.broken


async def test_a_stalled_reader_is_left_behind(monkeypatch):
    monkeypatch.setattr(module, "PATIENCE", 0.01)
    spool = Spool(None, STEP)
    spool.join("stalled")
    body, _ = await asyncio.gather(reading(spool), fill(spool))
    assert body == BODY
    with pytest.raises(LeftBehindError):
        await spool.next_piece("stalled", 0, 1)


@pytest.mark.parametrize("length", [len(BODY), None])
async def test_without_a_temporary_file_the_body_still_arrives(monkeypatch, tmp_path, length):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    spool = Spool(length, len(BODY))
    body, _ = await asyncio.gather(reading(spool), fill(spool))
    assert body == BODY
    assert spool.overflow is Refusal.NO_SPOOL


async def test_a_body_cut_short_is_an_error_and_not_an_end():
    spool = Spool(None, STEP)
    reader = reading(spool)
    spool.append(b"half")
    spool.release()
    with pytest.raises(BrokenBodyError):
        await reader


def test_spools_share_one_budget_of_disk_and_give_it_back(monkeypatch):
    limit = 3 * MEMORY_LIMIT
    monkeypatch.setattr(module, "DISK_LIMIT", limit)
    monkeypatch.setattr(Spool, "_on_disk", 0)
    first, second, third = (Spool(None, limit) for _ in range(3))
    first.append(BODY[: 2 * MEMORY_LIMIT])
    second.append(BODY[: 2 * MEMORY_LIMIT])
    first.release()
    third.append(BODY[: 2 * MEMORY_LIMIT])
    third.release()

    assert [each.overflow for each in (first, second, third)] == [None, Refusal.NO_SPOOL, None]
