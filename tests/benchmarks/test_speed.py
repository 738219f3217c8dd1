"""The harness works. No figure is judged here."""

import random

from benchmarks import paced, servers
from benchmarks.wrk import browser_request
from tests.support.programs import require


async def test_the_paced_client_checks_and_times_every_answer():
    require("taskset")
    chance = random.Random(0)
    requests = [(browser_request(f"/{size}/key", chance), size) for size in (1, 300_000) * 10]
    with paced.distant_origin(0.02) as origin, servers.tenure("--origin", origin.url) as proxy:
        client = paced.PacedClient(proxy)
        await client.send(requests, rate=1000)

    assert len(client.latencies) == len(requests)
    assert max(client.latencies) > 0.015
