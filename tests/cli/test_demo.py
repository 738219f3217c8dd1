import asyncio
import contextlib
import re
import sys

import aiohttp
from aiohttp import web
from aiohttp.test_utils import RawTestServer


@contextlib.asynccontextmanager
async def demo(*flags):
    ports = ("--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0")
    pipes = {"stdout": asyncio.subprocess.PIPE, "stderr": asyncio.subprocess.PIPE}
    command = (sys.executable, "-m", "tenure", "demo", *ports, *flags)
    process = await asyncio.create_subprocess_exec(*command, **pipes)
    try:
        yield process
    finally:
        if process.returncode is None:
            process.terminate()
        _, errors = await process.communicate()
    assert (process.returncode, errors) == (0, b"")


async def first_match(process, pattern):
    async for line in process.stdout:
        if match := re.search(pattern, line.decode()):
            return match
    raise AssertionError(f"the demo ended without {pattern}")


async def test_three_publishers_get_hits_and_shares():
    above_zero = r"(?!0\.0%)[\d.]+%"
    names = ("news", "shop", "blog")
    publishers = [f"{name} hit ratio {above_zero} share {above_zero}" for name in names]
    async with demo() as process:
        assert await first_match(process, ".*".join(["α", *publishers]))


async def test_it_stops_by_itself_after_its_duration():
    async with demo("--duration", "100ms") as process:
        assert await process.wait() == 0


async def test_a_real_origin_gets_its_own_host_and_no_generated_traffic():
    hosts = []

    async def answer(request):
        hosts.append(request.host)
        return web.Response(text="real", headers={"Cache-Control": "max-age=60"})

    async with (
        RawTestServer(answer) as origin,
        demo("--origin", f"http://127.0.0.1:{origin.port}") as process,
    ):
        url = (await first_match(process, r"Proxy +(\S+)"))[1]
        async with aiohttp.request("GET", url) as response:
            assert await response.text() == "real"
        await first_match(process, "default hit ratio 0.0%")
        assert hosts == [f"127.0.0.1:{origin.port}"]
