"""`tenure serve --workers N`, as real processes."""

import contextlib
import os
import signal
import socket
import subprocess
import sys

import aiohttp
import pytest

from benchmarks import live, servers
from tests.support.processes import children_of, is_running
from tests.support.waiting import eventually


@pytest.fixture
async def fleet():
    async with live.sized_origin() as origin:
        with servers.tenure("--origin", origin, "--workers", "2") as proxy:
            proxy.wait_for_output("Serving on")
            yield proxy


def workers_of(proxy):
    return children_of(proxy.process.pid, "supervised")


async def get_on_new_connections(proxy, count):
    statuses = []
    for _ in range(count):
        async with aiohttp.request("GET", f"{proxy.url}/10/a", raise_for_status=True) as response:
            assert await response.read() == bytes(10)
            statuses.append(response.headers["Cache-Status"])
    return statuses


async def test_workers_share_one_port_one_cache_and_one_metrics_page(fleet):
    statuses = await get_on_new_connections(fleet, 30)

    async def booked():
        metrics = await live.read_metrics(fleet)
        return metrics["tenure_occupancy_objects"] and metrics

    metrics = await eventually(booked)
    assert sum("stored" in status for status in statuses) == 1
    assert metrics["tenure_requests_total"] == 30
    assert metrics["tenure_store_up"] == 2
    assert metrics["tenure_occupancy_objects"] == 1


async def test_a_dead_worker_is_replaced_and_counters_do_not_go_back(fleet):
    await get_on_new_connections(fleet, 20)
    await live.read_metrics(fleet)
    dead, _ = workers_of(fleet)

    os.kill(dead, signal.SIGKILL)
    await eventually(lambda: not is_running(dead))
    await get_on_new_connections(fleet, 20)

    metrics = await live.read_metrics(fleet)
    assert len(workers_of(fleet)) == 2
    assert metrics["tenure_requests_total"] == 40
    assert metrics["tenure_worker_restarts_total"] == 1


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
async def test_nothing_outlives_the_supervisor(fleet, ending):
    children = children_of(fleet.process.pid)
    assert len(children) == 3

    fleet.process.send_signal(ending)

    await eventually(lambda: not any(map(is_running, children)))
    assert fleet.process.wait() == (0 if ending == signal.SIGTERM else -ending)
    assert "Traceback" not in fleet.output()


def test_a_port_that_another_tenure_has_is_reported_rather_than_shared():
    with contextlib.closing(socket.create_server(("127.0.0.1", 0), reuse_port=True)) as taken:
        listen = f"127.0.0.1:{taken.getsockname()[1]}"
        flags = ["--origin", f"http://{listen}", "--listen", listen, "--admin", "127.0.0.1:0"]
        command = [sys.executable, "-m", "tenure", "serve", "--workers", "2", *flags]
        result = subprocess.run(command, capture_output=True, text=True, timeout=60)

    assert result.returncode == 1
    assert f"cannot listen on {listen}" in result.stderr
