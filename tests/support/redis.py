"""Real Redis servers on loopback."""

import os
import subprocess
import time

import pytest
import redis

from tenure.store.embedded import server_binary
from tests.support.programs import free_port, require


class RedisServer:
    def __init__(self, folder, *options, binary=None, port=None):
        self.port = port or free_port()
        self.url = f"redis://127.0.0.1:{self.port}/0"
        self.client = redis.Redis("127.0.0.1", self.port, protocol=2, retry=None)
        self._command = [binary or server_binary(), *map(str, options)]
        self._command += ["--bind", "127.0.0.1", "--port", str(self.port), "--dir", folder]
        self._log = folder / f"redis-{self.port}.log"
        self.process = None

    def start(self):
        with self._log.open("ab") as log:
            self.process = subprocess.Popen(self._command, stdout=log, stderr=log)
        while self.process.poll() is None:
            try:
                self.client.ping()
            except redis.AuthenticationError:
                return self
            except redis.ConnectionError:
                time.sleep(0.005)
            else:
                return self
        raise RuntimeError(self._log.read_text())

    def is_running(self):
        return self.process.poll() is None

    def stop(self):
        self.client.close()
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()


def unique_prefix():
    """Tests share a server, and keep apart by prefix."""
    return "test" + os.urandom(4).hex()


@pytest.fixture(scope="session")
def shared_redis(tmp_path_factory):
    """The server that Tenure embeds. Never stop it or flush it."""
    with RedisServer(tmp_path_factory.mktemp("valkey"), "--save", "") as server:
        yield server


@pytest.fixture(scope="session")
def system_redis(tmp_path_factory):
    binary = require("redis-server")
    with RedisServer(tmp_path_factory.mktemp("redis"), "--save", "", binary=binary) as server:
        yield server


@pytest.fixture(params=["embedded", "redis-server"])
def each_redis(request):
    return request.getfixturevalue(
        "shared_redis" if request.param == "embedded" else "system_redis"
    )


@pytest.fixture
def own_redis(tmp_path):
    """A server that the test may stop, flush or reconfigure."""
    with RedisServer(tmp_path, "--save", "") as server:
        yield server
