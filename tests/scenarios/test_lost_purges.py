"""A purge that was acknowledged stays done, whatever becomes of Redis or of Tenure."""

import asyncio
import contextlib
import signal

import pytest

from tenure.store.errors import StoreUnavailableError
from tenure.store.purging import missed, recovery
from tests.support.client import fetch
from tests.support.editions import Editions, frozen, serving_node
from tests.support.origin import Barrier, reply
from tests.support.site import FRESH
from tests.support.topologies import SentinelGroup, command
from tests.support.waiting import eventually

QUICK = {"redis": {"timeout": 0.3}}


async def outage(*sites):
    await eventually(lambda: not any(site.proxy.store.available for site in sites))


async def recovered(*sites):
    await eventually(lambda: all(site.proxy.store.available for site in sites))


def distrusts(site):
    cells = site.proxy.metrics.store_distrusts.cells
    return {cause: cell.value for (cause,), cell in cells.items() if cell.value}


async def roll_back(server, *sites):
    server.stop()
    await outage(*sites)
    server.start()
    await recovered(*sites)


@pytest.mark.parametrize(
    ("kind", "value"),
    [("url", "site.example/a"), ("prefix", "/a"), ("tag", "a"), ("publisher", "")],
)
async def test_a_restart_from_a_snapshot_brings_no_purged_copy_back(
    start_site, own_redis, kind, value
):
    site = await start_site(redis=own_redis)
    editions = Editions(site.origin, "/a", "/b", directives="stale-while-revalidate=600")
    await site.warm("/a")
    await site.warm("/b")
    own_redis.client.save()
    editions.change("/a")
    await site.purge(kind, value)

    await roll_back(own_redis, site)

    assert (await site.warm("/a")).body == b"/a 1"
    assert "fwd-status=304" in (await site.warm("/b")).headers["cache-status"]
    assert [(await site.get(path)).body for path in ("/a", "/b")] == [b"/a 1", b"/b 0"]
    assert site.fetches == 4
    assert distrusts(site) == {"store_changed": 1}


async def test_a_worker_drops_its_copies_only_once_in_a_recovery(start_site, own_redis):
    site, heard = await start_site(redis=own_redis), []
    site.proxy.store.on_purge(heard.append)
    own_redis.client.save()
    own_redis.stop()
    await outage(site)
    heard.clear()

    own_redis.start()
    await recovered(site)

    assert heard == [None]


async def test_a_suspect_copy_does_not_stand_in_for_a_failed_origin(start_site, own_redis):
    site = await start_site(redis=own_redis)
    allowing = {"Cache-Control": "max-age=600, stale-if-error=600"}
    site.origin.on("/", reply(b"withdrawn", allowing), reply(b"down", status=500))
    await site.warm()
    own_redis.client.save()
    await site.purge("url", "site.example/")

    await roll_back(own_redis, site)

    assert (await site.get("/", {"Cache-Control": "max-stale"})).body == b"down"


async def test_a_rollback_within_one_redis_process_is_noticed(start_site, own_redis):
    site = await start_site(redis=own_redis)
    editions = Editions(site.origin, "/a")
    await site.warm("/a")
    client = own_redis.client
    saved = {key: client.dump(key) for key in client.scan_iter()}
    editions.change("/a")
    await site.purge("url", "site.example/a")

    with client.pipeline() as transaction:
        for key, value in saved.items():
            if value:
                transaction.restore(key, 600_000, value, replace=True)
        transaction.execute()

    await eventually(lambda: distrusts(site).get("rollback"))
    assert (await site.get("/a")).body == b"/a 1"


async def test_a_later_purge_does_not_hide_a_rollback(start_site, own_redis):
    site = await start_site(redis=own_redis)
    editions = Editions(site.origin, "/a")
    await site.warm("/a")
    client, membership = own_redis.client, site.proxy.store.membership
    wait_for_notice, between_check_ins = membership.wait_for_notice, Barrier()
    membership.wait_for_notice = between_check_ins.hold
    await between_check_ins.reached(1)
    saved = {key: client.dump(key) for key in client.scan_iter()}
    editions.change("/a")
    await site.purge("tag", "a")

    for key, value in saved.items():
        if value:
            client.restore(key, 600_000, value, replace=True)
    await site.purge("tag", "unrelated")
    membership.wait_for_notice = wait_for_notice
    between_check_ins.open()

    await eventually(lambda: distrusts(site).get("rollback"))
    assert (await site.get("/a")).body == b"/a 1"


@pytest.mark.parametrize(("nodes", "edition"), [(1, b"before"), (2, b"after")])
async def test_in_an_outage_a_fleet_shares_only_fetches_sent_after_a_request_came(
    start_site, own_redis, nodes, edition
):
    site, slow = await start_site(redis=own_redis, config=QUICK), Barrier()
    if nodes == 2:
        await start_site(redis=own_redis, origin=site.origin)
    await eventually(lambda: site.proxy.store.membership.most_members == nodes)
    site.origin.on("/", [slow, reply(b"before", FRESH)], reply(b"after", FRESH))

    with frozen(own_redis):
        await outage(site)
        await site.begin()
        await slow.reached(1)
        crowd = site.crowd(20)
        await site.waiting(20)
        slow.open()

        assert {response.body for response in await crowd} == {edition}
    await recovered(site)
    assert site.fetches == nodes


async def test_a_purge_just_after_a_flush_reaches_another_workers_hot_copy(start_site, own_redis):
    first = await start_site(redis=own_redis)
    second = await start_site(redis=own_redis, origin=first.origin)
    editions, hot = Editions(first.origin, "/a"), second.proxy.worker.handler.hot.index.by_id
    await eventually(lambda: first.proxy.store.membership.others_in_touch_until)
    while not any(entry.until for entry in hot.values()):
        await second.get("/a")
        await second.settle()
    editions.change("/a")

    own_redis.client.flushall()
    await first.purge("url", "site.example/a")

    assert (await second.get("/a")).body == b"/a 1"


async def test_purges_during_a_planned_failover_stay_done(start_site, tmp_path):
    with SentinelGroup(tmp_path) as group:
        await group.start()
        group.is_running = lambda: False  # The group ends before the ledger could be checked.
        config = {"redis": {"sentinel_group": group.name}}
        first = await start_site(redis=group, config=config)
        second = await start_site(redis=group, config=config, origin=first.origin)
        paths = [f"/{number}" for number in range(400)]
        editions = Editions(first.origin, *paths)
        await asyncio.gather(*map(first.warm, paths))
        assert command(group.primary, "WAIT", 1, 10_000) == 1
        await eventually(lambda: len(group.replica.client.keys("*:o:*")) == len(paths))
        sentinel = type("Sentinel", (), {"port": int(group.url.split(":")[2].split("/")[0])})

        command(sentinel, "SENTINEL", "FAILOVER", group.name)
        acknowledged, after_the_move = [], 0
        for path in paths:
            editions.change(path)
            with contextlib.suppress(StoreUnavailableError):
                await first.purge("url", "site.example" + path)
                acknowledged.append(path)
                assert (await second.get(path)).body == f"{path} 1".encode()
                if (after_the_move := after_the_move + bool(distrusts(first))) == 5:
                    break
            await asyncio.sleep(0.03)

        assert after_the_move == 5
        for site in (first, second):
            for path in acknowledged:
                assert (await site.get(path)).body == f"{path} 1".encode()
            await site.proxy.worker.handler.settle()


async def test_a_flood_of_posts_in_an_outage_leaves_other_objects_alone(start_site, own_redis):
    site = await start_site(redis=own_redis, config=QUICK)
    Editions(site.origin, "/page", "/collect")
    await site.warm("/page")
    await site.warm("/collect?id=1009")

    with frozen(own_redis):
        await outage(site)
        for start in range(0, 1010, 101):
            targets = [f"/collect?id={number}" for number in range(start, start + 101)]
            await asyncio.gather(*(site.get(target, method="POST") for target in targets))
    await recovered(site)

    assert [stored.url for stored in site.proxy.stored()] == [b"site.example/page"]
    assert "; hit" in (await site.get("/page")).headers["cache-status"]


async def test_past_the_budget_a_purge_is_widened_as_little_as_can_be_and_says_so(
    start_site, own_redis, monkeypatch, caplog
):
    monkeypatch.setattr(missed, "BUDGET", 2000)
    monkeypatch.setattr(missed, "SMALL_SHARE", 0)
    site = await start_site(redis=own_redis, config=QUICK)
    Editions(site.origin, "/page", "/collect")
    await site.warm("/page")
    await site.warm("/collect?id=29")

    with frozen(own_redis):
        await outage(site)
        for number in range(30):
            await site.get(f"/collect?id={number}", method="POST")
    await recovered(site)

    assert [stored.url for stored in site.proxy.stored()] == [b"site.example/page"]
    assert site.proxy.metrics.widened_purges.labels("site", "prefix").value == 1
    assert "under b'site.example/collect?' will be purged" in caplog.text


async def test_caching_resumes_under_an_endless_stream_of_posts(start_site, own_redis):
    site = await start_site(redis=own_redis, config=QUICK)
    Editions(site.origin, "/collect")

    async def post_until_recovery(client):
        for number in range(20_000):
            await site.get(f"/collect?id={client}-{number}", method="POST")
            if site.proxy.store.available:
                return True
        return False

    with frozen(own_redis):
        await outage(site)
        posting = asyncio.gather(*map(post_until_recovery, range(8)))
        await eventually(lambda: site.fetches > 100)

    assert all(await posting)


async def test_a_silent_worker_with_no_journal_here_costs_one_revalidation(
    start_site, own_redis, monkeypatch
):
    monkeypatch.setattr(recovery, "SILENCE_SECONDS", 60)
    site = await start_site(redis=own_redis)
    Editions(site.origin, "/a")
    await site.warm("/a")
    roster, (now, _) = f"{site.proxy.prefix}:v1:{{fleet}}:roster", own_redis.client.time()

    own_redis.client.zadd(roster, {"lost": (now - 61) * 10**6, "late": (now - 20) * 10**6})
    await eventually(lambda: own_redis.client.zscore(roster, "lost") is None)

    assert own_redis.client.zscore(roster, "late")
    assert distrusts(site) == {"worker_lost": 1}
    assert "fwd-status=304" in (await site.warm("/a")).headers["cache-status"]


@pytest.mark.parametrize(
    ("ending", "same_disk", "redis_first"),
    [(signal.SIGKILL, True, True), (signal.SIGTERM, True, False), (signal.SIGKILL, False, False)],
)
async def test_a_post_in_an_outage_outlives_the_process(
    site, own_redis, tmp_path, ending, same_disk, redis_first
):
    editions = Editions(site.origin, "/a", "/b")
    flags = ("--redis", own_redis.url)
    with contextlib.ExitStack() as nodes, contextlib.ExitStack() as freeze:
        old = await serving_node(nodes, site.origin, tmp_path / "disk", *flags)
        for path in ("/a", "/b"):
            await fetch(old.port, path)
        await eventually(lambda: len(own_redis.client.keys("*:o:*")) == 2)
        freeze.enter_context(frozen(own_redis))
        await fetch(old.port, "/a", method="POST")
        old.process.send_signal(ending)
        await asyncio.to_thread(old.process.wait)

        if redis_first:
            freeze.close()
        disk = tmp_path / ("disk" if same_disk else "another")
        new = await serving_node(nodes, site.origin, disk, *flags)
        freeze.close()
        await eventually(lambda: redis_first or "caching resumes" in new.output())

        assert (await fetch(new.port, "/a")).body == editions.body("/a") == b"/a 1"
        status = (await fetch(new.port, "/b")).headers["cache-status"]
        assert ("; hit" if same_disk else "fwd-status=304") in status
    assert not same_disk or list(tmp_path.glob("disk/purges-*/*")) == []
