"""What every fault needs: nodes under traffic, and the checks that follow the fault."""

import asyncio
import contextlib
import itertools
import time
from dataclasses import dataclass, field
from pathlib import Path

import aiohttp
import redis

from benchmarks import live, servers
from benchmarks.faults.site import Site, Traffic
from tests.support.audit import discrepancies
from tests.support.certificates import Authority
from tests.support.redis import RedisServer
from tests.support.waiting import eventually

CAPACITY = 6_000_000
ROOM_FOR_ALL = 256_000_000
_SETTLING_SECONDS = 3
_CROWD = 30


@dataclass
class Findings:
    resumed: float | None = None
    """Seconds from the end of the fault to the first hit on every node."""
    alpha_ratio: float | None = None
    """The price after the fault, divided by the price before it."""
    remarks: list[str] = field(default_factory=list)
    broken: list[str] = field(default_factory=list)
    """Promises that were not kept."""
    killed: list[tuple[str, float]] = field(default_factory=list)
    """Nodes that lost a process, and when."""
    saturated: bool = False
    """Whether requests had to queue for the CPU, and so may be slow."""


class Stage:
    def __init__(
        self,
        stack: contextlib.AsyncExitStack,
        site: Site,
        session: aiohttp.ClientSession,
        authority: Authority,
    ) -> None:
        self.stack = stack
        self.site = site
        self.session = session
        self.authority = authority
        """The session trusts it."""
        self.traffic = Traffic(site, session)
        self.findings = Findings()
        self.folder: Path = stack.enter_context(servers.scratch_folder())
        self.nodes: list[servers.Server] = []
        self._numbers = itertools.count()
        self._alpha = 0.0

    def start_redis(self) -> RedisServer:
        return self.stack.enter_context(RedisServer(self.folder, "--save", ""))

    async def node(
        self,
        *flags: str,
        config: str | None = None,
        capacity: int = CAPACITY,
        core: int | None = None,
    ) -> servers.Server:
        """Start a node and send it traffic."""
        # Under lru, steady traffic has one right α, against which a runaway shows.
        flags += ("--utility", "lru", "--capacity", str(capacity))
        flags += () if config else ("--origin", self.site.url)
        running = servers.tenure(*flags, config=config, core=core)
        node = await asyncio.to_thread(running.__enter__)
        self.stack.push_async_callback(asyncio.to_thread, running.__exit__, None, None, None)
        await asyncio.to_thread(node.wait_for_output, "Serving on")
        self.nodes.append(node)
        self.traffic.nodes.append(node.url)
        return node

    def withdraw(self, node: servers.Server) -> None:
        """What a load balancer does."""
        self.nodes.remove(node)
        self.traffic.nodes.remove(node.url)

    def expect(self, kept: object, promise: str) -> None:
        if not kept:
            self.findings.broken.append(promise)

    async def metric(self, name: str) -> float:
        return (await live.read_metrics(self.nodes[0]))[name]

    async def purge(self, name: str) -> int:
        """Make a new edition, and return the status of its purge."""
        self.site.editions[name] += 1
        address = f"{self.nodes[0].admin_url}/api/v1/purge"
        content = {"url": f"http://site.example/{name}"}
        async with aiohttp.request("POST", address, json=content) as response:
            return response.status

    async def warm_up(self) -> None:
        """Until the cache has filled and has a price."""
        await self._priced()
        await asyncio.sleep(_SETTLING_SECONDS)
        self._alpha = await self._priced()

    async def check_sharing(self) -> None:
        """Where there may be other nodes, requests that find a fetch under way share the next."""
        name = f"slow{next(self._numbers)}"
        await asyncio.gather(*(self.traffic.get(name) for _ in range(_CROWD)))
        self.findings.remarks.append(f"{_CROWD} cold requests, {self.site.fetches[name]} fetched")
        self.expect(self.site.fetches[name] <= 2, "fetches are shared")

    async def check_recovery(self) -> None:
        """Call at the moment when the fault ends."""
        ended = time.monotonic()
        # A URL that nobody has asked for before, so a hit shows that storing works again.
        name = f"probe{next(self._numbers)}"

        async def hits_everywhere() -> bool:
            await asyncio.sleep(0.05)
            return all([(await self.traffic.get(name, node.url)).hit for node in self.nodes])

        await eventually(hits_everywhere, 30)
        self.findings.resumed = time.monotonic() - ended
        self.expect(self.findings.resumed <= 5, "caching resumes within 5 s")
        if self._alpha:
            await self._priced()
            await asyncio.sleep(_SETTLING_SECONDS)
            ratio = self.findings.alpha_ratio = await self._priced() / self._alpha
            self.expect(0.1 < ratio < 10, "α stays within a factor of ten")

    async def check_ledger(self, client: redis.Redis) -> None:
        """Ends the traffic. The chunks of a body whose writer was killed take 15 s to expire."""
        self.traffic.nodes.clear()

        async def agrees() -> bool:
            await asyncio.sleep(0.2)
            return not await asyncio.to_thread(discrepancies, client, "tenure")

        try:
            await eventually(agrees, 20)
        except TimeoutError:
            self.expect(False, f"the ledger heals: {discrepancies(client, 'tenure')[:1]}")
        self.expect(await self.metric("tenure_occupancy_bytes") <= CAPACITY, "the limit holds")

    async def _priced(self) -> float:
        async def alpha() -> float:
            await asyncio.sleep(0.2)
            return await self.metric("tenure_alpha")

        return await eventually(alpha, 40)
