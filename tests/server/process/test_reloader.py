import asyncio
import json
import os
import re
import signal
import ssl

import aiohttp
import pytest

from benchmarks import servers
from tenure.server.process import origin_pools as pools
from tests.support.certificates import Authority
from tests.support.client import Client, fetch
from tests.support.origin import Barrier, Origin, head, reply
from tests.support.processes import children_of, is_running
from tests.support.site import FRESH
from tests.support.waiting import eventually


def publishers_with_origin_health(metrics):
    return set(re.findall(r'tenure_origin_up\{.*publisher="(\w+)"', metrics))


async def test_publishers_come_and_go_and_objects_and_connections_stay(start_node):
    node = await start_node()
    await node.warm("news.example/a")
    async with Client(node.worker.address.port) as client:
        await client.request("/a", {"Host": "news.example"})
        status, report = await node.reload(publishers={"news": {"min_share": "30%"}, "shop": {}})
        kept = await client.request("/a", {"Host": "news.example"})

    assert status == 200
    assert report["changed"] == ["publishers.news.min_share", "publishers.blog", "publishers.shop"]
    assert (kept.body, len(node.origin.requests)) == (b"hello", 1)
    assert (await node.get("shop.example/")).status == 200
    assert (await node.get("blog.example/")).status == 404
    assert (await node.call("POST", "purge", {"url": "shop.example/"}))[0] == 200
    metrics = await node.must("GET", "/metrics")
    assert 'tenure_guarantee_ratio{kind="min_share",publisher="news"} 0.3' in metrics
    assert 'tenure_occupancy_bytes{publisher="blog"}' not in metrics
    assert publishers_with_origin_health(metrics) == {"news", "shop"}


async def test_a_fetch_under_way_ends_on_its_old_origin(start_node, monkeypatch):
    monkeypatch.setattr(pools, "_LINGER_SECONDS", 0.001)
    node, barrier = await start_node(), Barrier()
    node.origin.on("/slow", [head(FRESH, length=4), b"ha", barrier, b"lf"])
    slow = asyncio.create_task(node.get("news.example/slow"))
    await barrier.reached()

    async with Origin(reply(b"new")) as new:
        await node.reload(publishers={"news": {"origins": [new.url]}})
        assert (await node.get("news.example/other")).body == b"new"
        barrier.open()
        assert (await slow).body == b"half"
        assert (await node.get("news.example/slow")).body == b"half"
        await eventually(lambda: node.origin.open_connections == 0)


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        ({"cache": {"capacty": "1MiB"}}, "Did you mean 'capacity'?"),
        ({"publishers": {"shop": {"min_share": 0.7}, "b": {"min_share": 0.7}}}, "add up to 140%"),
        ({"access_log": {"path": "no/such/folder/log"}}, "access_log.path"),
    ],
)
async def test_a_bad_file_changes_nothing_and_says_why(start_node, caplog, mistake, words):
    node = await start_node()
    before = node.worker.settings
    status, answer = await node.reload(**{"publishers": {"shop": {}}, **mistake})

    assert (status, node.worker.settings) == (400, before)
    assert words in answer["error"] and words in caplog.text
    assert words in (await node.must("GET", "status"))["warnings"][0]
    assert (await node.get("news.example/")).status == 200
    metrics = await node.must("GET", "/metrics")
    assert 'tenure_reloads_total{outcome="refused"} 1.0' in metrics
    assert publishers_with_origin_health(metrics) == {"news", "blog"}

    assert (await node.reload())[0] == 200
    assert (await node.must("GET", "status"))["warnings"] == []


async def test_keys_that_need_a_restart_are_named_and_the_rest_apply(start_node):
    node = await start_node(flags={"headroom": "0.5"})
    cache = {"capacity": "9MiB", "headroom": 0.1}
    _, report = await node.reload(listen="127.0.0.1:1", workers=3, cache=cache)

    assert (report["changed"], report["needs_restart"]) == (
        ["cache.capacity"],
        ["listen", "workers"],
    )
    assert (node.plan.capacity, node.plan.headroom) == (9 * 2**20, 0.5)
    assert (await node.call("POST", "reload"))[1]["needs_restart"] == ["listen", "workers"]


async def test_a_smaller_capacity_is_reached(start_node):
    node = await start_node(cache={"capacity": "50objects"})
    await node.warm(*(f"news.example/{number}" for number in range(30)))
    assert (await node.publisher("news"))["objects"] == 30
    await node.reload(cache={"capacity": "10objects"})

    async def fits():
        return (await node.publisher("news"))["objects"] <= 10

    assert await eventually(fits)


async def test_a_renewed_certificate_is_served(start_node, tmp_path):
    (tmp_path / "new").mkdir()
    old, new = Authority(tmp_path), Authority(tmp_path / "new")
    files = old.issue("news.example")
    entry = {kind: str(path) for kind, path in files.items()}
    node = await start_node(tls={"listen": "127.0.0.1:0", "certificates": [entry]})

    async def connect():
        port, context = node.worker.listeners.addresses[1].port, new.client_context()
        options = {"ssl": context, "server_hostname": "news.example"}
        (await asyncio.open_connection("127.0.0.1", port, **options))[1].close()

    with pytest.raises(ssl.SSLCertVerificationError):
        await connect()
    for kind, path in new.issue("news.example").items():
        path.replace(files[kind])
    await node.must("POST", "reload")
    await connect()


async def test_the_access_log_is_opened_anew(start_node, tmp_path):
    log = tmp_path / "access.log"
    node = await start_node(access_log={"path": str(log)})
    log.rename(tmp_path / "rotated.log")
    await node.must("POST", "reload")
    assert log.exists()


@pytest.mark.parametrize("workers", [1, 2])
async def test_sighup_reaches_every_worker_and_drops_no_request(workers):
    def config(origin):
        return json.dumps({"publishers": {"site": {"origins": [origin.url]}}})

    async def bodies(count):
        return {(await fetch(proxy.port, "/")).body for _ in range(count)}

    async def keep_asking():
        while "changed: publishers.site.origins" not in proxy.output():
            assert await bodies(1) <= {b"old", b"new"}

    async with Origin(reply(b"old")) as old, Origin(reply(b"new")) as new:
        with servers.tenure("--workers", str(workers), config=config(old)) as proxy:
            proxy.wait_for_output("Serving on")
            (proxy.folder / "tenure.yaml").write_text("publishers: [")
            async with aiohttp.request("POST", f"{proxy.admin_url}/api/v1/reload") as response:
                assert "tenure.yaml:1" in (await response.json())["error"]

            (proxy.folder / "tenure.yaml").write_text(config(new))
            os.killpg(proxy.process.pid, signal.SIGHUP)
            await asyncio.gather(*(keep_asking() for _ in range(4)))
            assert await bodies(20) == {b"new"}
            assert "replacing" not in proxy.output()

            for worker in children_of(proxy.process.pid, "supervised")[:1]:
                os.kill(worker, signal.SIGKILL)
                await eventually(lambda pid=worker: not is_running(pid))
                assert await bodies(20) == {b"new"}
            async with aiohttp.request("GET", f"{proxy.admin_url}/api/v1/status") as response:
                (site,) = (await response.json())["publishers"]
            assert site["origins"] == [{"url": new.url, "up": workers}]
