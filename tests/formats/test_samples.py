"""Every release reads every sample in this folder. A sample is never changed or removed.

When a release stores anything new, add its own:

    WRITE_SAMPLE=v2 pytest tests/formats -k write
"""

import gzip
import os

import pytest

from tenure.store.objects import CHUNK_SIZE
from tests.formats import samples
from tests.support.audit import discrepancies
from tests.support.managers import DrivenManager
from tests.support.origin import reply
from tests.support.redis import unique_prefix
from tests.support.stores import Stores
from tests.support.waiting import eventually

FOR_DECADES = {"Cache-Control": "max-age=2000000000"}
GZIP = {"Accept-Encoding": "gzip"}
VARIES = {**FOR_DECADES, "Vary": "Accept-Encoding"}
LARGE = b"0123456789" * (CHUNK_SIZE // 4)
# Path, request fields, body and response fields.
OBJECTS = [
    ("/plain?a=1", {}, b"plain", {**FOR_DECADES, "ETag": '"1"'}),
    ("/tagged", {}, b"tagged", {**FOR_DECADES, "Surrogate-Key": "front sport"}),
    ("/large", {}, LARGE, FOR_DECADES),
    ("/varied", GZIP, b"packed", {**VARIES, "Content-Encoding": "gzip"}),
    ("/varied", {}, b"unpacked", VARIES),
]
FILTERING = {"news": {"caching": {"esi": True, "compress": True}}}
TEXT = b"<p>Some text.</p>" * 100
PRICED = {"capacity": "40objects", "headroom": 0.25}


@pytest.fixture(params=sorted(samples.FOLDER.glob("*.json.gz")), ids=lambda path: path.name)
def sample(request):
    return samples.read(request.param)


async def test_objects_are_served_and_purged(sample, own_redis, start_node):
    prefix = unique_prefix()
    samples.restore(own_redis.client, prefix, sample["site"])
    node = await start_node(redis=own_redis, prefix=prefix)

    for path, fields, body, _ in OBJECTS:
        assert (await node.get(f"news.example{path}", fields)).body == body
    assert node.origin.requests == []
    assert (await node.get("news.example/softly-purged")).body == b"hello"
    assert (await node.must("POST", "purge", {"tag": "sport"}))["purged"] == 1
    assert (await node.must("POST", "purge", {"prefix": "/varied"}))["purged"] == 2
    await node.warm()
    assert discrepancies(own_redis.client, prefix) == []


async def test_shells_codings_and_groups_still_work(sample, own_redis, start_node):
    if "filtered" not in sample:
        pytest.skip("its release had none of them")
    prefix = unique_prefix()
    samples.restore(own_redis.client, prefix, sample["filtered"])
    node = await start_node(redis=own_redis, prefix=prefix, publishers=FILTERING)

    assert (await node.get("news.example/shell")).body == b"<h1>%b</h1>" % TEXT
    assert gzip.decompress((await node.get("news.example/coded", GZIP)).body) == TEXT
    assert node.origin.requests == []
    node.origin.on("/edit", reply(b"", {"Cache-Group-Invalidation": '"texts"'}))
    await node.get("news.example/edit", method="POST")
    assert (await node.get("news.example/shell")).body == b"<h1>hello</h1>"


@pytest.mark.parametrize("place", ["redis", "file"])
async def test_overrides_still_apply(sample, own_redis, start_node, tmp_path, place):
    prefix = unique_prefix()
    if place == "redis":
        samples.restore(own_redis.client, prefix, sample["site"])
    else:
        (tmp_path / "node0.state").write_text(sample["state_file"])
    node = await start_node(redis=own_redis, prefix=prefix)

    await eventually(lambda: node.plan.guarantees)
    assert node.plan.guarantees["news"].min_share == 0.4


async def test_the_price_and_the_histories_are_resumed(sample, shared_redis):
    stores = Stores(shared_redis)
    stores.now = sample["now"]
    samples.restore(stores.client, stores.settings.prefix, sample["priced"])
    async with stores:
        worker = DrivenManager(stores, stores.first, cache=PRICED)
        await worker.tick()

        assert worker.manager.controller.alpha == pytest.approx(sample["alpha"], rel=0.01)
        assert (await worker.occupancy()).objects == pytest.approx(sample["objects"], abs=2)
        for path, gap in sample["gaps"].items():
            assert worker.manager.state.track(await worker.entry(path)).gap == pytest.approx(gap)


async def site_sample(server, start_node):
    node = await start_node(redis=server, prefix="site")
    await node.worker.store.fences.raise_all("rollback", "The sample needs a fence")
    for path, fields, body, response_fields in OBJECTS:
        node.origin.on(path, reply(body, response_fields))
        await node.warm(f"news.example{path}", headers=fields)
    node.origin.on("/softly-purged", reply(b"old", {**FOR_DECADES, "ETag": '"1"'}))
    await node.warm("news.example/softly-purged")
    await node.must("POST", "purge", {"url": "http://news.example/softly-purged", "soft": True})
    await node.override("publishers/news", {"min_share": "40%"})
    await node.warm()
    state_file = node.file.with_suffix(".state").read_text()
    return {"site": samples.dump(server.client, "site"), "state_file": state_file}


async def filtered_sample(server, start_node):
    node = await start_node(redis=server, prefix="filtered", publishers=FILTERING)
    html = {**VARIES, "Content-Type": "text/html"}
    node.origin.on("/shell", reply(b'<h1><esi:include src="/coded"/></h1>', html))
    coded = {**html, "Content-Encoding": "gzip", "Cache-Groups": '"texts"'}
    node.origin.on("/coded", reply(gzip.compress(TEXT), coded))
    await node.warm("news.example/shell")
    return {"filtered": samples.dump(server.client, "filtered")}


async def priced_sample(server):
    async with Stores(server) as stores:
        worker = DrivenManager(stores, stores.first, cache=PRICED)
        for number in range(1, 600):
            stores.now += 1000
            await worker.request(f"/{number * number % 7}")
            await worker.request(f"/{number * number % 211}")
            await worker.tick()
        paths = [f"/{number * number % 211}" for number in range(30)]
        return {
            "priced": samples.dump(server.client, stores.settings.prefix),
            "now": stores.now,
            "alpha": worker.manager.controller.alpha,
            "objects": (await worker.occupancy()).objects,
            "gaps": {
                path: worker.manager.state.track(await worker.entry(path)).gap for path in paths
            },
        }


async def test_this_release_can_write_a_sample(own_redis, start_node):
    sample = await site_sample(own_redis, start_node) | await priced_sample(own_redis)
    sample |= await filtered_sample(own_redis, start_node)

    assert sample["alpha"] > 0
    assert all(sample["gaps"].values())
    if name := os.environ.get("WRITE_SAMPLE"):
        samples.write(name, sample)
