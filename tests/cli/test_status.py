import asyncio
import json
import signal
import sys

import pytest


async def test_the_table_shows_guarantees_and_marks_overrides(tenure, start_node):
    node = await start_node(cache={"capacity": "10objects", "headroom": 0})
    await node.warm("news.example/a")
    await node.warm("news.example/a")
    await node.override("publishers/news", {"min_share": "10%"})
    admin = ("--admin", node.admin_url)

    status, output, _ = await asyncio.to_thread(tenure, "status", *admin)
    (row,) = [line.split() for line in output.splitlines() if line.startswith("news")]
    assert status == 0
    assert " ".join(row[:2] + row[3:]) == "news* default 50.0% 1 10.0% floor 10%*: met 1/1 up"
    assert "* publishers.news.min_share is 0.1, overriding none in the config" in output

    _, output, _ = await asyncio.to_thread(tenure, "status", "--json", *admin)
    assert json.loads(output)["occupancy"] == 1


async def test_a_watch_outlasts_the_proxy_and_ends_quietly(start_node):
    node = await start_node()
    flags = ("--watch", "--json", "--admin", node.admin_url)
    command = (sys.executable, "-m", "tenure", "status", *flags)
    watch = await asyncio.create_subprocess_exec(*command, stdout=asyncio.subprocess.PIPE)
    try:
        assert json.loads(await watch.stdout.readline())["alpha"] == 0
        await node.stop()
        while "error" not in json.loads(await watch.stdout.readline()):
            pass
    finally:
        watch.send_signal(signal.SIGINT)
    assert await watch.wait() == 0


async def test_explain_takes_headers_and_prints_a_url_as_it_is(tenure, start_node):
    node = await start_node(publishers={"news": {"caching": {"bypass_headers": ["X-Debug"]}}})
    url, admin = "news.example/[bold]a", ("--admin", node.admin_url)
    await node.warm(url)

    _, output, _ = await asyncio.to_thread(tenure, "explain", url, *admin)
    assert url in output and "yes, with status 200" in output
    _, output, _ = await asyncio.to_thread(
        tenure, "explain", url, "-H", "X-Debug: 1", "--json", *admin
    )
    assert json.loads(output)["reason"] == "bypass_header"
    status, _, errors = await asyncio.to_thread(tenure, "explain", "/a", *admin)
    assert status == 1 and "with its host" in errors


@pytest.mark.parametrize("command", [["status"], ["explain", "news.example/"]])
async def test_the_clients_port_is_not_taken_for_the_admin_port(tenure, start_node, command):
    node = await start_node()
    status, _, errors = await asyncio.to_thread(tenure, *command, "--admin", node.worker.address)
    assert status == 1 and "not Tenure's admin port" in errors
