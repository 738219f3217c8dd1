"""An origin whose every body can be checked, and steady traffic that checks them."""

import asyncio
import contextlib
import hashlib
import random
import time
from collections import Counter
from collections.abc import AsyncIterator
from dataclasses import dataclass
from functools import cache
from itertools import accumulate

import aiohttp
from aiohttp import web

from benchmarks.servers import HOST

OBJECTS = 1500
RATE = 150
_LONGEST_RUN = 120
_WEIGHTS = list(accumulate(rank**-0.8 for rank in range(1, OBJECTS + 1)))


@cache
def body_of(name: str, edition: int = 0) -> bytes:
    """One in fifty is large enough to be stored in chunks."""
    generator = random.Random(f"{name} {edition}")
    if name.startswith("image"):
        return generator.randbytes(128 * 1024)
    large = name.startswith("large") or generator.random() < 0.02
    return generator.randbytes(600_000 if large else generator.randrange(200, 20_000))


def checksum(body: bytes) -> bytes:
    return hashlib.sha256(body).digest()


class Site:
    """A POST makes a new edition of its URL. Names that start with `slow` take 0.3 s."""

    def __init__(self) -> None:
        self.url = ""
        self.fetches: Counter[str] = Counter()
        self.editions: Counter[str] = Counter()
        self.revalidations = 0
        """The fetches that had a condition."""

    @contextlib.asynccontextmanager
    async def serving(self) -> AsyncIterator["Site"]:
        app = web.Application()
        app.router.add_route("*", "/{name}", self._answer)
        runner = web.AppRunner(app, access_log=None)
        await runner.setup()
        await web.TCPSite(runner, HOST, 0).start()
        self.url = f"http://{HOST}:{runner.addresses[0][1]}"
        try:
            yield self
        finally:
            await runner.cleanup()

    async def _answer(self, request: web.Request) -> web.Response:
        name = request.match_info["name"]
        if request.method == "POST":
            self.editions[name] += 1
            return web.Response(status=204)
        self.fetches[name] += 1
        if name.startswith("slow"):
            await asyncio.sleep(0.3)
        fields = {"Cache-Control": "max-age=3600", "ETag": f'"{self.editions[name]}"'}
        self.revalidations += "If-None-Match" in request.headers
        if request.headers.get("If-None-Match") == fields["ETag"]:
            return web.Response(status=304, headers=fields)
        return web.Response(body=body_of(name, self.editions[name]), headers=fields)


@dataclass(frozen=True, slots=True)
class Outcome:
    node: str
    began: float
    seconds: float
    failed: bool
    wrong: bool
    hit: bool


class Traffic:
    """Seeded Zipf requests at a steady rate, spread over whichever nodes are in `nodes`."""

    def __init__(self, site: Site, session: aiohttp.ClientSession) -> None:
        self.nodes: list[str] = []
        self.outcomes: list[Outcome] = []
        self._site = site
        self._session = session

    async def get(self, name: str, node: str | None = None) -> Outcome:
        node = node or self.nodes[0]
        expected = checksum(body_of(name, self._site.editions[name]))
        began = time.monotonic()
        failed, wrong, hit = True, False, False
        with contextlib.suppress(aiohttp.ClientError, TimeoutError):
            async with self._session.get(f"{node}/{name}", raise_for_status=True) as response:
                wrong = checksum(await response.read()) != expected
                failed, hit = False, "; hit" in response.headers["Cache-Status"]
        outcome = Outcome(node, began, time.monotonic() - began, failed, wrong, hit)
        self.outcomes.append(outcome)
        return outcome

    @contextlib.asynccontextmanager
    async def flowing(self) -> AsyncIterator[None]:
        stop = asyncio.Event()
        sending = asyncio.create_task(self._send(stop))
        try:
            yield
        finally:
            stop.set()
            await sending

    async def _send(self, stop: asyncio.Event) -> None:
        generator, started = random.Random(1), time.monotonic()
        async with asyncio.TaskGroup() as group:
            for number in range(RATE * _LONGEST_RUN):
                await asyncio.sleep(max(0.0, started + number / RATE - time.monotonic()))
                if stop.is_set():
                    return
                (rank,) = generator.choices(range(OBJECTS), cum_weights=_WEIGHTS)
                if self.nodes:
                    group.create_task(self.get(str(rank), generator.choice(self.nodes)))
