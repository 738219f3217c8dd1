"""What the benchmarks of the running proxy share: an origin, a paced client, and a Redis."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Iterable, Iterator
from dataclasses import dataclass

import aiohttp
from aiohttp import web
from prometheus_client.parser import text_string_to_metric_families

from benchmarks import servers

_CONNECTIONS = 64
# Several nodes must see one site, whatever their ports.
_HEADERS = {"Host": "site.example"}


@contextlib.asynccontextmanager
async def sized_origin() -> AsyncIterator[str]:
    """Answers `/SIZE/anything` with that many bytes, fresh for a year. Yields its URL."""

    async def answer(request: web.Request) -> web.Response:
        body = bytes(int(request.match_info["size"]))
        return web.Response(body=body, headers={"Cache-Control": "max-age=31536000"})

    app = web.Application()
    app.router.add_get("/{size}/{key}", answer)
    runner = web.AppRunner(app, access_log=None)
    await runner.setup()
    await web.TCPSite(runner, servers.HOST, 0).start()
    try:
        yield f"http://{servers.HOST}:{runner.addresses[0][1]}"
    finally:
        await runner.cleanup()


@contextlib.contextmanager
def redis_server() -> Iterator[str]:
    """The system's redis-server. Yields its URL."""
    (port,) = servers.free_ports(1)
    with servers.scratch_folder() as folder:
        command = [servers.find_program("redis-server"), "--bind", servers.HOST]
        command += ["--port", str(port), "--save", "", "--dir", str(folder)]
        with servers.running(command, folder, port):
            yield f"redis://{servers.HOST}:{port}/0"


@dataclass(frozen=True, slots=True)
class Answer:
    due: float
    """When the request was to be sent, in seconds from the start."""
    late: float
    """How long after that its body had arrived."""
    hit: bool
    """Whether the origin was spared a request."""


async def send_on_time(requests: Iterable[tuple[float, str]]) -> list[Answer]:
    """GET each URL when it is due, whether or not earlier ones have been answered."""
    answers: list[Answer] = []
    connector = aiohttp.TCPConnector(limit=_CONNECTIONS)
    started = time.monotonic()

    async def get(due: float, url: str) -> None:
        async with session.get(url, headers=_HEADERS, raise_for_status=True) as response:
            await response.read()
        status = response.headers["Cache-Status"]
        hit = "; hit" in status or ("collapsed" in status and "collapsed=?0" not in status)
        answers.append(Answer(due, time.monotonic() - started - due, hit))

    async with aiohttp.ClientSession(connector=connector) as session, asyncio.TaskGroup() as group:
        for due, url in requests:
            await asyncio.sleep(max(0.0, started + due - time.monotonic()))
            group.create_task(get(due, url))
    return sorted(answers, key=lambda answer: answer.due)


async def read_metrics(proxy: servers.Server) -> dict[str, float]:
    """Each metric, added up over its labels."""
    async with aiohttp.request("GET", f"{proxy.admin_url}/metrics") as response:
        text = await response.text()
    totals: dict[str, float] = {}
    for family in text_string_to_metric_families(text):
        for sample in family.samples:
            totals[sample.name] = totals.get(sample.name, 0.0) + sample.value
    return totals
