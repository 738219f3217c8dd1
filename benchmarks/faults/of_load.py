"""A warm cache whose core is saturated. It must get slower, and never colder. Needs wrk."""

import asyncio
import json
import os
import random
import subprocess
import sys

from benchmarks import servers, wrk
from benchmarks.faults.stage import ROOM_FOR_ALL, Stage

_IMAGES = [f"image{number}" for number in range(200)]
_CONNECTIONS = 900
_SECONDS = 15
_BUSY = f"import time\nwhile time.process_time() < {2 * _SECONDS}: pass"


async def _saturate(stage: Stage, scheme: str) -> None:
    (port,) = servers.free_ports(1)
    certificate = stage.authority.issue(servers.HOST, "site.example")
    config = {
        "tls": {"listen": f"{servers.HOST}:{port}", "certificates": [certificate]},
        "publishers": {"site": {"origins": [stage.site.url]}},
    }
    node = await stage.node(
        config=json.dumps(config, default=str), capacity=ROOM_FOR_ALL, core=wrk.SERVER_CORE
    )
    stage.traffic.nodes.clear()
    url = node.url if scheme == "http" else f"https://{servers.HOST}:{port}"
    for name in _IMAGES * 2:
        await stage.traffic.get(name, url)
    stage.findings.saturated = True
    before = stage.site.fetches.total()
    chance = random.Random(0)
    heads = [wrk.browser_request(f"/{name}", chance) for name in _IMAGES]
    busy = stage.stack.enter_context(subprocess.Popen([sys.executable, "-c", _BUSY]))
    stage.stack.callback(busy.kill)
    os.sched_setaffinity(busy.pid, {wrk.SERVER_CORE})
    crowd = asyncio.create_task(asyncio.to_thread(wrk.load, url, heads, _SECONDS, _CONNECTIONS))
    # wrk does not look at bodies, so one more client does.
    while not crowd.done():
        await stage.traffic.get(chance.choice(_IMAGES), url)
    found, fetched = crowd.result(), stage.site.fetches.total() - before
    stage.findings.remarks.append(
        f"{_CONNECTIONS} connections made {found['requests']:,} more requests, with "
        f"{found['failed']} errors and the slowest in {found['slowest']:.2f} s; "
        f"{fetched} origin requests"
    )
    stage.expect(found["requests"] > _CONNECTIONS, "the crowd is served")
    stage.expect(not found["failed"], "the crowd gets no error")
    stage.expect(not fetched, "no request goes to the origin")


async def core_saturated_over_http(stage: Stage) -> None:
    await _saturate(stage, "http")


async def core_saturated_over_https(stage: Stage) -> None:
    await _saturate(stage, "https")


FAULTS = (core_saturated_over_http, core_saturated_over_https)
