import asyncio
import threading

import pytest

from tenure.store.errors import StoreUnavailableError
from tenure.store.purging import patterns
from tenure.store.purging.patterns import Matcher, Pattern
from tenure.store.purging.purges import Purge, PurgeKind
from tests.support.relay import Relay
from tests.support.stores import Stores
from tests.support.waiting import eventually


def by_pattern(target, start=b"", soft=False):
    return Purge(PurgeKind.PATTERN, "news", start, soft, pattern=Pattern(target))


async def left(stores, objects):
    found = await asyncio.gather(*(stores.first.lookup(stored.id) for stored in objects))
    return [each.url[12:].decode() for each in found if each and not each.soft_purged]


@pytest.mark.parametrize("soft", [False, True])
async def test_a_pattern_purge_of_many_objects_takes_several_steps(stores, soft):
    objects = await asyncio.gather(*(stores.put(f"/{number}") for number in range(900)))

    assert await stores.first.purge(by_pattern(b"[1-9]$", soft=soft)) == 810

    assert await left(stores, objects) == [f"/{number}" for number in range(0, 900, 10)]


async def test_one_that_redis_missed_is_done_exactly_when_it_returns(own_redis):
    async with Relay(own_redis.port) as link, Stores(link) as stores:
        objects = [await stores.put(path) for path in ("/a.css", "/a.js")]
        link.cut()
        await eventually(lambda: not stores.first.available)
        with pytest.raises(StoreUnavailableError):
            await stores.first.purge(by_pattern(rb"\.css"))
        link.port, stores.server = own_redis.port, own_redis
        await eventually(lambda: stores.first.available)

        assert await left(stores, objects) == ["/a.js"]


async def test_out_of_time_it_takes_all_of_its_prefix(fragile, monkeypatch):
    monkeypatch.setattr(patterns, "MATCHING_SECONDS", 0)
    objects = [await fragile.put(path) for path in ("/a/1", "/a/x", "/b/1")]
    await fragile.first.purge(by_pattern(b"^/a/[0-9]", b"/a/"))
    assert await left(fragile, objects) == ["/b/1"]


async def test_a_pattern_from_a_journal_that_cannot_be_compiled_matches_all(fragile):
    objects = [await fragile.put(path) for path in ("/a/1", "/b/1")]
    await fragile.first.purge(by_pattern(b"(", b"/a/"))
    assert await left(fragile, objects) == ["/b/1"]


async def test_only_a_search_that_may_be_slow_leaves_the_event_loop(monkeypatch):
    matcher, on_loop = Matcher(Pattern(b"(a+)+b{100}$")), []
    kind = type(matcher._target)
    search = kind.search

    def watched(*arguments):
        on_loop.append(threading.current_thread() is threading.main_thread())
        return search(*arguments)

    monkeypatch.setattr(kind, "search", watched)
    candidates = [(b"id", b"host/" + b"a" * length, 0) for length in (100, 30_000)]

    assert await matcher.select(None, candidates) == []
    assert on_loop == [True, False]
