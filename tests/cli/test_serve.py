import asyncio
import signal
import socket
import subprocess
import sys

import aiohttp
import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from benchmarks import servers


@pytest.mark.parametrize(
    ("signals", "finishes"),
    [([signal.SIGTERM], True), ([signal.SIGINT], True), ([signal.SIGINT, signal.SIGTERM], False)],
)
async def test_a_signal_drains_and_a_second_one_stops_at_once(signals, finishes):
    arrived, release = asyncio.Event(), asyncio.Event()

    async def answer(request):
        arrived.set()
        await release.wait()
        return web.Response(text="whole")

    async def fetch():
        async with aiohttp.request("GET", proxy.url) as response:
            return await response.text()

    async with RawTestServer(answer) as origin:
        with servers.tenure("--origin", f"http://127.0.0.1:{origin.port}") as proxy:
            fetching = asyncio.create_task(fetch())
            await arrived.wait()
            for number in signals:
                proxy.process.send_signal(number)
                proxy.wait_for_output("Draining")
            if not finishes:
                assert proxy.process.wait(10) == -signal.SIGTERM
            release.set()
            (result,) = await asyncio.gather(fetching, return_exceptions=True)
            assert (result == "whole") == finishes
            assert (await asyncio.to_thread(proxy.process.wait, 10) == 0) == finishes
            assert "Traceback" not in proxy.output()


@pytest.mark.parametrize(("taken", "free"), [("--listen", "--admin"), ("--admin", "--listen")])
def test_a_taken_port_is_reported_without_a_traceback(taken, free):
    with socket.create_server(("127.0.0.1", 0)) as holder:
        address = f"127.0.0.1:{holder.getsockname()[1]}"
        flags = ["--origin", f"http://{address}", taken, address, free, "127.0.0.1:0"]
        command = [sys.executable, "-m", "tenure", "serve", *flags]
        done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == 1
    assert address in done.stderr
    assert "in use" in done.stderr
    assert "Traceback" not in done.stderr
