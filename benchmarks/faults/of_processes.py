"""Faults of Tenure's own processes, and of a neighbour's origin."""

import asyncio
import contextlib
import itertools
import signal
import socket
import statistics
import struct
import time

import aiohttp
import redis

from benchmarks import servers
from benchmarks.faults.stage import Stage
from tests.support.processes import children_of, send_signal
from tests.support.waiting import eventually

_LEADER = "tenure:v1:{fleet}:leader"
_NEIGHBOUR_SECONDS = 4
_NEIGHBOUR_RATE = 50


async def _kill_in_mid_write(
    stage: Stage, client: redis.Redis, node: servers.Server, pids: list[int]
) -> None:
    """Freeze the processes until they are caught with a body half written, then kill them."""
    for attempt in range(200):
        requests = [stage.traffic.get(f"large{attempt}-{each}", node.url) for each in range(3)]
        asking = asyncio.gather(*requests)
        await asyncio.sleep(0.005 + 0.002 * (attempt % 20))
        send_signal(pids, signal.SIGSTOP)
        unfinished = any(client.hlen(key) in (1, 2) for key in client.keys("*}:b:*"))
        send_signal(pids, signal.SIGKILL if unfinished else signal.SIGCONT)
        if unfinished:
            stage.findings.killed.append((node.url, time.monotonic()))
            return
        await asking
    stage.expect(False, "a write was caught halfway")


async def worker_killed_in_mid_write(stage: Stage) -> None:
    server = stage.start_redis()
    node = await stage.node("--redis", server.url, "--workers", "2")
    await stage.warm_up()
    await _kill_in_mid_write(stage, server.client, node, children_of(node.process.pid))
    await stage.check_recovery()
    await stage.check_ledger(server.client)


async def leading_node_killed_in_mid_write(stage: Stage) -> None:
    server = stage.start_redis()
    leader, _ = [await stage.node("--redis", server.url) for _ in range(2)]
    await stage.warm_up()
    holder = server.client.get(_LEADER)
    await _kill_in_mid_write(stage, server.client, leader, [leader.process.pid])
    stage.withdraw(leader)
    killed = time.monotonic()
    await eventually(lambda: server.client.get(_LEADER) not in (holder, None))
    took = time.monotonic() - killed
    stage.findings.remarks.append(f"another node led after {took:.1f} s")
    stage.expect(took <= 3, "another node takes over within 3 s")
    await stage.check_recovery()
    await stage.check_ledger(server.client)


async def rolling_restart(stage: Stage) -> None:
    server = stage.start_redis()
    old = [await stage.node("--redis", server.url) for _ in range(2)]
    await stage.warm_up()
    fetches = stage.site.fetches["0"]
    for node in old:
        await stage.node("--redis", server.url)
        stage.withdraw(node)
        await asyncio.sleep(0.1)
        node.process.terminate()
        stage.expect(await asyncio.to_thread(node.process.wait) == 0, "a node drains")
    stage.expect(await stage.metric("tenure_alpha") > 0, "α is kept")
    stage.expect(stage.site.fetches["0"] == fetches, "the busiest object is kept")
    await stage.check_recovery()
    await stage.check_ledger(server.client)


async def _misbehave(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with contextlib.closing(writer), contextlib.suppress(ConnectionError):
        request = await reader.read(4096)
        if b"/hang" in request:
            await reader.read()
        elif b"/reset" in request:
            linger = struct.pack("ii", 1, 0)
            writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
        else:
            writer.write(bytes(range(256)) * 64)


async def neighbour_hangs_resets_and_sends_garbage(stage: Stage) -> None:
    broken = await asyncio.start_server(_misbehave, servers.HOST, 0)
    stage.stack.callback(broken.close)
    node = await stage.node(
        config=f"""
        publishers:
          site: {{origins: ['{stage.site.url}']}}
          neighbour:
            hosts: [neighbour.example]
            origins: ['http://{servers.HOST}:{broken.sockets[0].getsockname()[1]}']
            proxy: {{response_timeout: 3s}}
        """
    )
    await stage.warm_up()
    calm = len(stage.traffic.outcomes)

    async def ask(path: str) -> int:
        async with aiohttp.request(
            "GET", node.url + path, headers={"Host": "neighbour.example"}
        ) as r:
            return r.status

    asking = []
    kinds = itertools.cycle(("hang", "reset", "garbage"))
    for number in range(_NEIGHBOUR_SECONDS * _NEIGHBOUR_RATE):
        asking.append(asyncio.create_task(ask(f"/{next(kinds)}/{number}")))
        await asyncio.sleep(1 / _NEIGHBOUR_RATE)
    stage.expect(set(await asyncio.gather(*asking)) <= {502, 503, 504}, "it gets gateway errors")
    before, during = (
        1000 * statistics.median(outcome.seconds for outcome in outcomes)
        for outcomes in (stage.traffic.outcomes[:calm], stage.traffic.outcomes[calm:])
    )
    stage.findings.remarks.append(f"median {before:.1f} ms before, {during:.1f} ms during")


FAULTS = (
    worker_killed_in_mid_write,
    leading_node_killed_in_mid_write,
    rolling_restart,
    neighbour_hangs_resets_and_sends_garbage,
)
