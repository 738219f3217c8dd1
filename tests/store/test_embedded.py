import os
import pickle
import shutil
import signal
import stat
import subprocess
import sys
from pathlib import Path

import pytest
import redis

from tenure.config.store import RedisSettings
from tenure.metrics.declarations import Metrics
from tenure.store.embedded import EmbeddedServer, EmbeddedSettings, redis_or_embedded
from tenure.store.store import Store
from tests.support.processes import is_running
from tests.support.waiting import eventually

OWNER = """
import asyncio
from tenure.store.embedded import EmbeddedServer

async def main():
    server = EmbeddedServer()
    await server.start()
    print(server.url, flush=True)
    await asyncio.sleep(100)

asyncio.run(main())
"""


def pid_at(url):
    with redis.Redis.from_url(url) as client:
        return client.info("server")["process_id"]


def folder_of(url):
    return Path(url.removeprefix("unix://")).parent


async def test_it_is_private_and_leaves_nothing_behind():
    server = EmbeddedServer()
    await server.start()
    pid = pid_at(server.url)
    with redis.Redis.from_url(server.url) as client:
        assert client.config_get("port") == {"port": "0"}
    assert stat.S_IMODE(folder_of(server.url).stat().st_mode) == 0o700

    await server.close()

    assert not is_running(pid)
    assert not folder_of(server.url).exists()


async def test_it_does_not_outlive_kill_9():
    with subprocess.Popen([sys.executable, "-c", OWNER], stdout=subprocess.PIPE) as owner:
        url = owner.stdout.readline().decode().strip()
        pid = pid_at(url)
        assert is_running(pid)
        owner.kill()

    await eventually(lambda: not is_running(pid))
    assert not folder_of(url).exists()


async def test_it_is_restarted_when_it_dies():
    server = EmbeddedServer()
    await server.start()
    first = pid_at(server.url)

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


async def test_its_settings_say_so_even_in_a_supervised_worker():
    async with redis_or_embedded(RedisSettings(prefix="mine")) as settings:
        async with redis_or_embedded(pickle.loads(pickle.dumps(settings))) as again:
            assert isinstance(again, EmbeddedSettings)
            assert again.prefix == "mine"
            assert (again.folder / "store.sock").is_socket()
        async with redis_or_embedded(RedisSettings(url=settings.url)) as named:
            assert not isinstance(named, EmbeddedSettings)


def remove_socket(folder):
    (folder / "store.sock").unlink()


def replace_socket(folder):
    remove_socket(folder)
    (folder / "store.sock").mkdir()


def replace_folder(folder):
    shutil.rmtree(folder)
    folder.mkdir(mode=0o755)


def replace_folder_with_file(folder):
    shutil.rmtree(folder)
    folder.touch()


@pytest.mark.parametrize(
    "damage",
    [remove_socket, replace_socket, shutil.rmtree, replace_folder, replace_folder_with_file],
)
async def test_a_removed_socket_comes_back_with_the_cache(damage):
    async with redis_or_embedded(RedisSettings()) as settings:
        url = settings.url.get_secret_value()
        with redis.Redis.from_url(url) as client:
            client.set("kept", "yes")

        for _ in range(2):
            damage(settings.folder)
            await eventually((settings.folder / "store.sock").is_socket)

        with redis.Redis.from_url(url) as client:
            assert client.get("kept") == (b"yes" if sys.platform == "linux" else None)
        assert stat.S_IMODE(settings.folder.stat().st_mode) == 0o700
    assert not settings.folder.exists()


async def test_its_outage_is_logged_without_advice_about_another_redis(caplog):
    async with redis_or_embedded(RedisSettings()) as settings:
        store = Store(settings, Metrics())
        await store.start()
        with redis.Redis.from_url(settings.url.get_secret_value()) as client:
            pid = client.info("server")["process_id"]

        shutil.rmtree(settings.folder)
        os.kill(pid, signal.SIGKILL)

        await eventually(lambda: "The embedded store answers again" in caplog.text)
        assert await store.lookup(b"A" * 20) is None
        await store.close()
    assert "Cannot use the embedded store" in caplog.text
    assert "--redis" not in caplog.text
