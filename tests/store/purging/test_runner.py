"""A worker loses Redis, while the other worker of its node does not."""

import os

import pytest

from tenure.metrics.declarations import Metrics
from tenure.store.errors import StoreUnavailableError
from tenure.store.purging.purges import Purge, PurgeKind
from tenure.store.purging.sibling_log import SiblingLog, create_file
from tenure.store.store import Store
from tests.support.relay import Relay
from tests.support.stores import Stores
from tests.support.waiting import eventually


@pytest.mark.parametrize("both_were_cut", [False, True])
async def test_a_sibling_runs_the_purges_of_a_worker_that_is_cut_off(
    own_redis, tmp_path, both_were_cut, monkeypatch
):
    monkeypatch.setattr("tenure.store.store.journal_folder", lambda *_: tmp_path)
    log, port = create_file(2), own_redis.port
    async with Relay(port) as lost, Relay(port) as kept, Stores(own_redis) as stores:
        cut_off, sibling = workers = [
            Store(
                Stores(link, prefix=stores.settings.prefix).settings,
                Metrics(),
                siblings=SiblingLog(log, index, 2),
            )
            for index, link in enumerate((lost, kept))
        ]
        for worker in workers:
            await worker.start()
            stores.opened.append(worker)
        purged, other = await stores.put("/a"), await stores.put("/b")
        lost.cut()
        if both_were_cut:
            kept.cut()
        await eventually(lambda: not cut_off.available and sibling.available != both_were_cut)
        own_redis.client.delete(*stores.keys("*:roster"))  # It has long been silent.

        with pytest.raises(StoreUnavailableError):
            await cut_off.purge(Purge(PurgeKind.URL, "news", purged.url))
        kept.port = port
        await eventually(lambda: sibling.available)
        await sibling.wait_for_purges()

        assert await sibling.lookup(purged.id) is None
        assert not (await sibling.lookup(other.id)).suspect
    os.close(log)
