import asyncio

import pytest

from tenure.store.purging import purges
from tests.support.origin import Barrier, reply
from tests.support.site import FRESH
from tests.support.waiting import eventually

NAMES = [f"site{number}" for number in range(20)]
PUBLISHERS = {name: {} for name in NAMES}


def tagged(request):
    return reply(b"", {**FRESH, "Cache-Tag": request.target.split("/")[1]})


@pytest.mark.parametrize("soft", [False, True])
@pytest.mark.parametrize("purge", [{"tag": "old"}, {"prefix": "/old/"}, {"pattern": "ld/"}])
async def test_it_takes_all_that_match_and_no_more(start_node, monkeypatch, purge, soft):
    monkeypatch.setattr(purges, "_STEP", 2)
    monkeypatch.setattr(purges, "_LABELS_IN_A_STEP", 8)
    node, other = await start_node(publishers=PUBLISHERS), await start_node(publishers=PUBLISHERS)
    old = [f"{name}.example/old/0" for name in NAMES]
    old += [f"site3.example/old/{number}" for number in range(1, 50)]
    kept = [f"{name}.example/new/0" for name in NAMES]
    for url in {*old, *kept}:
        node.origin.on(url[url.index("/") :], tagged)
    await other.warm(*old, *kept)
    await other.warm(*old)

    assert await node.must("POST", "purge", {**purge, "soft": soft}) == {"purged": len(old)}

    node.origin.requests.clear()
    await other.warm(*old, *kept)
    assert [each.headers["host"] + each.target for each in node.origin.requests] == old
    assert node.worker.metrics.purged_objects.labels("").value == len(old)


async def test_a_fetch_that_began_before_it_is_not_stored(start_node):
    node, barrier = await start_node(publishers=PUBLISHERS), Barrier()
    node.origin.on("/old/0", [barrier, tagged])
    slow = asyncio.create_task(node.warm("site1.example/old/0"))
    await barrier.reached()
    await node.must("POST", "purge", {"tag": "old"})
    barrier.open()
    await slow
    assert (await node.explain("site1.example/old/0"))["reason"] == "purged"


async def test_without_the_store_it_says_so(start_node, own_redis):
    node = await start_node(own_redis, publishers=PUBLISHERS)
    own_redis.stop()
    await eventually(lambda: not node.worker.store.available)
    assert (await node.call("POST", "purge", {"tag": "old"}))[0] == 503
