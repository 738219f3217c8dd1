"""Origins' names. No test sends a query: each has a lookup function of its own."""

import asyncio
import contextlib
import socket
import subprocess
import sys
import threading

import pytest

from tenure.origin.resolving import Resolver, system_lookup
from tests.support.certificates import Authority
from tests.support.gateway import Gateway
from tests.support.origin import Origin, reply
from tests.support.waiting import eventually

FIRST, SECOND = "127.0.0.1", "127.0.0.2"
FAILURE = socket.gaierror(socket.EAI_AGAIN, "Temporary failure in name resolution")
HANG = object()


class Names:
    def __init__(self):
        self.answers, self.asked, self.now = {}, [], 0.0
        self.released = threading.Event()
        self.resolver = Resolver(self.look_up, lambda: self.now)

    def look_up(self, host):
        answer = self.answers[host]
        self.asked.append(host)
        if answer is HANG:
            self.released.wait()
            answer = FAILURE
        if isinstance(answer, Exception):
            raise answer
        return answer

    def gateway(self, host, port, scheme="http", **proxy):
        return Gateway([f"{scheme}://{host}:{port}"], proxy, self.resolver)


@pytest.fixture
def names():
    names = Names()
    yield names
    names.released.set()


@pytest.fixture
async def origin():
    """It closes each connection, so that each request needs an address."""
    async with Origin(reply(b"first", {"Connection": "close"})) as origin:
        yield origin


@contextlib.contextmanager
def silent(port, accepting=False):
    """A listener on the second address. With its backlog full, it ignores every SYN."""
    with (
        socket.create_server((SECOND, port), backlog=0) as server,
        contextlib.nullcontext() if accepting else socket.create_connection((SECOND, port)),
    ):
        yield server


def test_the_system_is_asked_for_addresses(monkeypatch):
    places = [("::1", 0, 0, 0), ("fe80::1", 0, 0, 3), (FIRST, 0), (FIRST, 0)]
    found = [(socket.AF_INET6 if len(x) == 4 else socket.AF_INET, 1, 6, "", x) for x in places]
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: found)
    assert system_lookup("a.test") == ["::1", FIRST, "fe80::1%3"]


async def test_lookups_are_shared_and_kept(names, origin):
    names.answers["a.test"] = [FIRST]
    async with (
        names.gateway("a.test", origin.port) as one,
        names.gateway("a.test", origin.port, health={"path": "/up"}) as other,
        names.gateway(FIRST, origin.port) as numeric,
    ):
        for _ in range(2):
            answers = await asyncio.gather(*(each.fetch() for each in [one, other, numeric] * 10))
            assert {answer.body for answer in answers} == {b"first"}
        assert origin.requests_for("/up")
    assert names.asked == ["a.test"]


async def test_names_that_hang_hold_up_nothing_else(names, origin):
    hanging = [f"hang{number}.test" for number in range(40)]
    names.answers = {"a.test": [FIRST], **dict.fromkeys(hanging, HANG)}
    for host in hanging[1:]:
        names.resolver.name(host).refresh(1)
    async with (
        names.gateway(hanging[0], origin.port, connect_timeout="100ms") as stuck,
        names.gateway("a.test", origin.port) as healthy,
    ):
        answers = await asyncio.gather(*(stuck.fetch() for _ in range(20)))
        assert {answer.status for answer in answers} == {504}
        assert (await healthy.fetch()).body == b"first"
        assert await asyncio.to_thread(bool, 1)
        assert await asyncio.get_running_loop().getaddrinfo(FIRST, 80)
        assert names.asked.count(hanging[0]) == 1


def test_a_lookup_that_hangs_does_not_hold_up_the_end_of_the_process():
    program = """if True:
        import threading, uvloop
        from tenure.origin.resolving import Resolver
        async def main():
            Resolver(lambda host: threading.Event().wait()).name("a.test").refresh(1)
        uvloop.run(main())
    """
    assert subprocess.run([sys.executable, "-c", program], timeout=60).returncode == 0


async def test_a_lookup_that_is_stuck_is_begun_again(names, origin):
    names.answers["a.test"] = HANG
    async with names.gateway("a.test", origin.port) as gateway:
        waiting = asyncio.create_task(gateway.fetch())
        await eventually(lambda: names.asked)
        names.answers["a.test"], names.now = [FIRST], 6
        assert (await gateway.fetch()).body == (await waiting).body == b"first"


async def test_a_busy_connection_follows_a_changed_address(names):
    names.answers["a.test"] = [FIRST]
    async with (
        Origin(reply(b"old")) as old,
        Origin(reply(b"new"), host=SECOND, port=old.port),
        names.gateway("a.test", old.port) as gateway,
    ):
        assert (await gateway.fetch()).body == b"old"
        names.answers["a.test"], names.now = [SECOND], 6

        async def has_moved():
            return (await gateway.fetch()).body == b"new"

        await eventually(has_moved)
        await eventually(lambda: not old.open_connections)
        assert old.connections == 1


async def test_a_refusal_is_a_reason_to_look_again(names, origin):
    names.answers["a.test"] = [SECOND]
    async with names.gateway("a.test", origin.port) as gateway:
        assert (await gateway.fetch()).status == 502
        names.answers["a.test"], names.now = [FIRST], 2
        assert (await gateway.fetch()).body == b"first"


@pytest.mark.parametrize(
    ("trouble", "statuses"),
    [
        (FAILURE, [200, 200]),
        (HANG, [200, 200]),
        (socket.gaierror(socket.EAI_NONAME, "Name or service not known"), [200, 502]),
    ],
)
async def test_the_last_answer_serves_unless_the_name_stays_gone(names, origin, trouble, statuses):
    names.answers["a.test"] = [FIRST]
    async with names.gateway("a.test", origin.port) as gateway:
        await gateway.fetch()
        names.answers["a.test"] = trouble
        for status in statuses:
            names.now += 3600
            assert (await gateway.fetch()).status == status


async def test_a_name_with_no_address_gives_502_until_it_has_one(names, origin, caplog):
    names.answers["a.test"] = FAILURE
    async with names.gateway("a.test", origin.port) as gateway:
        assert [(await gateway.fetch()).body for _ in range(2)] == [b"unreachable"] * 2
        assert "a.test has no address" in caplog.text
        names.answers["a.test"], names.now = [FIRST], 2
        assert (await gateway.fetch()).body == b"first"
    assert len(names.asked) == 2


async def test_a_silent_or_refusing_address_falls_to_the_next(names, origin):
    names.answers["a.test"] = [SECOND, "127.0.0.3", FIRST]
    health = {"path": "/up", "failures": 1}
    with silent(origin.port):
        async with names.gateway("a.test", origin.port, health=health) as gateway:
            assert (await gateway.fetch(method="POST", body=b"once")).body == b"first"
            await eventually(lambda: origin.requests_for("/up"))
            assert gateway.pool.health()[0].healthy


async def test_an_address_that_never_shakes_hands_falls_behind_the_next(names, tmp_path):
    authority = Authority(tmp_path)
    names.answers["a.test"] = [SECOND, FIRST]
    closing = reply(b"first", {"Connection": "close"})
    async with (
        Origin(closing, tls=authority.server_context("a.test")) as origin,
        names.gateway("a.test", origin.port, "https", tls={"ca": authority.path}) as gateway,
    ):
        with silent(origin.port, accepting=True) as server:
            assert (await gateway.fetch()).body == b"first"
            server.accept()[0].close()
            assert (await gateway.fetch()).body == b"first"
            server.setblocking(False)
            with pytest.raises(BlockingIOError):
                server.accept()
