"""The demo's visitors. Every publisher gets the same load, so only its config sets it apart."""

import asyncio
import contextlib
import random
from collections.abc import Sequence
from itertools import accumulate

import aiohttp

from tenure.config.units import Address

PAGES = 4000
REQUESTS_A_SECOND = 600
_ZIPF_EXPONENT = 0.8
_VISITORS = 12


async def send_traffic(proxy: Address, hosts: Sequence[str]) -> None:
    """Run until cancelled. A visitor waits for each answer, so a slow machine gets less load."""
    popularity = list(accumulate(rank**-_ZIPF_EXPONENT for rank in range(1, PAGES + 1)))

    async def visit(session: aiohttp.ClientSession, chance: random.Random) -> None:
        while True:
            await asyncio.sleep(chance.expovariate(REQUESTS_A_SECOND / _VISITORS))
            (page,) = chance.choices(range(1, PAGES + 1), cum_weights=popularity)
            headers = {"Host": chance.choice(hosts)}
            with contextlib.suppress(aiohttp.ClientError, TimeoutError):
                async with session.get(f"/pages/{page}", headers=headers) as response:
                    await response.read()

    async with aiohttp.ClientSession(f"http://{proxy}") as session, asyncio.TaskGroup() as group:
        for seed in range(_VISITORS):
            group.create_task(visit(session, random.Random(seed)))
