import os
import signal
import stat
import subprocess
import sys
from pathlib import Path

import redis

from tenure.store.embedded import EmbeddedServer
from tests.support.processes import is_running
from tests.support.waiting import eventually

OWNER = """
import asyncio
from tenure.store.embedded import EmbeddedServer

async def main():
    server = EmbeddedServer()
    await server.start()
    print(server.pid, server.url, flush=True)
    await asyncio.sleep(100)

asyncio.run(main())
"""


def folder_of(url):
    return Path(url.removeprefix("unix://")).parent


async def test_it_is_private_and_leaves_nothing_behind():
    server = EmbeddedServer()
    await server.start()
    pid = server.pid
    with redis.Redis.from_url(server.url) as client:
        assert client.config_get("port") == {"port": "0"}
    assert stat.S_IMODE(folder_of(server.url).stat().st_mode) == 0o700

    await server.close()

    assert not is_running(pid)
    assert not folder_of(server.url).exists()


async def test_it_does_not_outlive_kill_9():
    with subprocess.Popen([sys.executable, "-c", OWNER], stdout=subprocess.PIPE) as owner:
        pid, url = owner.stdout.readline().decode().split()
        assert is_running(pid)
        owner.kill()

    await eventually(lambda: not is_running(pid))
    assert not folder_of(url).exists()


async def test_it_is_restarted_when_it_dies():
    server = EmbeddedServer()
    await server.start()
    first = server.pid

    def answers_anew():
        try:
            with redis.Redis.from_url(server.url) as client:
                return client.info("server")["process_id"] != first
        except redis.ConnectionError:
            return False

    os.kill(first, signal.SIGKILL)
    try:
        assert await eventually(answers_anew)
    finally:
        await server.close()
