"""Several addresses, and Unix sockets on both sides."""

import asyncio
import json
import signal
import socket
import stat
import sys

import pytest

from benchmarks import servers
from tenure.config.errors import ConfigError, StartupError
from tenure.config.loading import load_settings
from tenure.config.origin import OriginUrl
from tests.support.client import Client
from tests.support.gateway import Gateway, wired
from tests.support.origin import Origin, reply
from tests.support.programs import free_port
from tests.support.waiting import eventually


@pytest.fixture
def path():
    """pytest's own folders can be too long for a socket."""
    with servers.scratch_folder() as folder:
        yield folder / "App.sock"


async def ask(connecting, target="/", headers=None, **more):
    client = Client(0)
    client.reader, client.writer = await connecting
    try:
        return await client.request(target, headers, **more)
    finally:
        client.leave()


def listening(text):
    return load_settings(None, {"origin": ["http://a"]}, variables={"TENURE_LISTEN": text}).listen


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("[::1]:80", "[::1]:80"),
        ("0.0.0.0:80,[::]:80", "0.0.0.0:80, [::]:80"),
        ("['[::1]:80', unix:///run/A.sock]", "[::1]:80, unix:/run/A.sock"),
    ],
)
def test_a_variable_lists_addresses(text, meant):
    assert str(listening(text)) == meant


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("0.0.0.0:80, 127.0.0.1:80", "127.0.0.1:80 overlaps 0.0.0.0:80"),
        ("unix:/a, unix:///a", "overlaps"),
        ("127.0.0.1:80, 127.0.0.1:8081", "port 8081 is also that of admin.listen"),
        ("unix:a.sock", "full path"),
        ("unix:/" + "a" * 200, "at most 103 bytes"),
        ("[]", "not an address"),
    ],
)
def test_a_bad_list_is_explained(text, problem):
    with pytest.raises(ConfigError, match=problem):
        listening(text)


async def test_ipv4_and_ipv6_share_a_port():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine has no IPv6")
    port = free_port()
    async with wired(listen=[f"127.0.0.1:{port}", f"[::1]:{port}"]) as (_, origin):
        for host in ("127.0.0.1", "::1"):
            await ask(asyncio.open_connection(host, port))
    assert [each.headers["x-real-ip"] for each in origin.requests] == ["127.0.0.1", "::1"]


@pytest.mark.parametrize(("trusted", "client"), [([], "127.0.0.1"), (["127.0.0.1"], "192.0.2.1")])
async def test_a_unix_peer_counts_as_loopback(path, trusted, client):
    clients = {"trusted_proxies": trusted, "socket_mode": 600}
    async with wired(listen=f"unix:{path}", clients=clients) as (_, origin):
        assert stat.S_IMODE(path.stat().st_mode) == 0o600
        await ask(asyncio.open_unix_connection(path), headers={"X-Forwarded-For": "192.0.2.1"})
    assert origin.requests[0].headers["x-real-ip"] == client
    assert not path.exists()


async def test_only_an_abandoned_socket_is_replaced(path):
    path.write_text("precious")
    with pytest.raises(StartupError, match="another kind of file"):
        await Gateway([], listen=f"unix:{path}").listeners.start()
    assert path.read_text() == "precious"
    path.unlink()
    live = socket.create_server(str(path), family=socket.AF_UNIX)
    with live, pytest.raises(StartupError, match="running program"):
        await Gateway([], listen=f"unix:{path}").listeners.start()
    async with wired(listen=f"unix:{path}"):
        assert (await ask(asyncio.open_unix_connection(path))).body == b"ok"


async def test_workers_share_a_unix_socket_through_a_reload(path):
    port, admin = servers.free_ports(2)
    async with Origin(reply(b"ok")) as origin:
        config = {"listen": [f"127.0.0.1:{port}", f"unix:{path}"], "workers": 2}
        config |= {"admin": {"listen": f"127.0.0.1:{admin}"}}
        file = path.with_name("tenure.yaml")
        file.write_text(json.dumps(config | {"publishers": {"site": {"origins": [origin.url]}}}))
        command = [sys.executable, "-m", "tenure", "serve", "--config", str(file)]
        environment = servers.tenure_environment(path.parent)
        with servers.running(command, path.parent, port, environment=environment) as proxy:
            proxy.wait_for_output(f"Serving on http://127.0.0.1:{port}, http://unix:{path}, admin")
            proxy.process.send_signal(signal.SIGHUP)
            proxy.wait_for_output("changed: nothing")
            answers = [ask(asyncio.open_unix_connection(path)) for _ in range(20)]
            assert {each.body for each in await asyncio.gather(*answers)} == {b"ok"}
    assert not path.exists()


def test_an_origin_on_a_socket_keeps_its_spelling():
    assert str(OriginUrl.parse("unix:/run/App.sock")) == "unix:///run/App.sock"
    with pytest.raises(ValueError, match="full path"):
        OriginUrl.parse("unix://run/app.sock")


async def test_an_origin_on_a_socket_is_checked_and_reused(path):
    origin = Origin(reply(b"ok"), path=path)
    health = {"path": "/health", "interval": "10ms", "failures": 1}
    async with Gateway([origin], {"health": health}) as gateway:
        up = gateway.metrics.origin_up.labels("site", f"unix://{path}")
        assert (await gateway.fetch()).body == b"unreachable"
        assert not up.value
        async with origin:
            await eventually(lambda: up.value)
            assert [(await gateway.fetch()).body for _ in range(2)] == [b"ok", b"ok"]
    first, second = origin.requests_for("/")
    assert (first.connection, first.headers["host"]) == (second.connection, "site.example")
    assert origin.requests_for("/health")[0].headers["host"] == "localhost"


async def test_a_full_backlog_is_waited_for(path):
    with socket.create_server(str(path), family=socket.AF_UNIX, backlog=0) as slow:
        async with Gateway([f"unix://{path}"]) as gateway:
            crowd = asyncio.gather(*(gateway.fetch() for _ in range(5)))
            await eventually(lambda: gateway.pool.health()[0].busy == 5)
            slow.setblocking(False)
            loop = asyncio.get_running_loop()
            for _ in range(5):
                with (await loop.sock_accept(slow))[0] as accepted:
                    await loop.sock_recv(accepted, 2**16)
                    accepted.send(b"HTTP/1.1 204 No Content\r\nConnection: close\r\n\r\n")
            assert [each.status for each in await crowd] == [204] * 5
