"""Certificates that change on disk, and sessions that resume."""

import asyncio
import json
import os
import signal
import socket
import ssl

import pytest
from pydantic import ValidationError

from benchmarks import servers
from tenure.config.errors import StartupError
from tenure.config.server import TlsSettings
from tenure.config.settings import Settings
from tenure.server.net import certificates, tickets
from tenure.server.process.supervisor import Supervisor
from tests.support.certificates import Authority
from tests.support.gateway import wired
from tests.support.processes import children_of, is_running
from tests.support.programs import free_port
from tests.support.redis import unique_prefix
from tests.support.waiting import eventually


@pytest.fixture
def authority(tmp_path, monkeypatch):
    monkeypatch.setattr(certificates, "CHECK_SECONDS", 0.01)
    return Authority(tmp_path)


class Visitor:
    """It offers its last session with each new connection."""

    def __init__(self, authority, port, name="a.example", version=ssl.TLSVersion.TLSv1_3):
        self._context, self._port, self._name = authority.client_context(), port, name
        self._context.maximum_version = version
        self._session = None

    async def resumes(self):
        return (await asyncio.to_thread(self._visit, self._session))[0]

    async def names(self):
        """The names in the certificate of a full handshake, or None if that fails."""
        try:
            return (await asyncio.to_thread(self._visit, None))[1]
        except (ssl.SSLError, ConnectionError):
            return None

    async def sees(self, name):
        return name in (await self.names() or ())

    def _visit(self, session):
        with (
            socket.create_connection(("127.0.0.1", self._port), timeout=20) as plain,
            self._context.wrap_socket(plain, server_hostname=self._name, session=session) as secure,
        ):
            secure.sendall(b"OPTIONS * HTTP/1.1\r\nHost: a\r\nMax-Forwards: 0\r\n\r\n")
            assert secure.recv(4096).startswith(b"HTTP/1.1 200")
            self._session = secure.session
            return secure.session_reused, [n for _, n in secure.getpeercert()["subjectAltName"]]


def link(folder, files):
    """Point the links at other files, as certbot does."""
    for kind, path in files.items():
        (folder / "next").symlink_to(path)
        (folder / "next").replace(folder / kind)
    return {kind: str(folder / kind) for kind in files}


def listing(*entries, **more):
    return {"listen": "127.0.0.1:0", "certificates": entries, **more}


@pytest.mark.parametrize("is_default", [True, False])
async def test_half_of_a_new_pair_leaves_the_old_one(authority, tmp_path, caplog, is_default):
    entry = link(tmp_path, authority.issue("a.example", "old")) | {"hosts": ["a.example"]}
    other = authority.issue("b.example") | {"hosts": ["b.example"]}
    tls = listing(entry, other) if is_default else listing(other, entry)
    async with wired(tls=tls) as (gateway, _):
        visitor, new = Visitor(authority, gateway.tls_port), authority.issue("a.example", "new")
        link(tmp_path, {"certificate": new["certificate"]})
        await eventually(lambda: "the old one stays: the key is not that of" in caplog.text)
        assert await visitor.sees("old")
        link(tmp_path, new)
        await eventually(lambda: visitor.sees("new"))
        assert await Visitor(authority, gateway.tls_port, "b.example").sees("b.example")


async def test_the_first_certificate_may_come_later(authority, tmp_path):
    entry = {kind: tmp_path / kind for kind in ("certificate", "key")}
    with pytest.raises(ValidationError, match=r"cannot read .* set tls.acme_webroot"):
        TlsSettings.model_validate(listing(entry))
    async with wired(tls=listing(entry, acme_webroot=tmp_path)) as (gateway, _):
        visitor = Visitor(authority, gateway.tls_port)
        assert await visitor.names() is None
        link(tmp_path, authority.issue("a.example"))
        await eventually(visitor.names)

        mistyped = TlsSettings.model_validate(
            listing({"certificate": tmp_path / "typo"}, acme_webroot=tmp_path)
        )
        settings = gateway.settings.model_copy(update={"tls": mistyped})
        with pytest.raises(StartupError, match=r"cannot read .*typo"):
            gateway.listeners.reconfigure(settings, gateway.handler)
        assert await visitor.names()


async def test_a_rotated_key_ends_the_old_sessions(authority, monkeypatch):
    monkeypatch.setattr(tickets, "ROTATION_SECONDS", 0.2)
    async with wired(tls=listing(authority.issue("a.example"))) as (gateway, _):
        visitor = Visitor(authority, gateway.tls_port)
        await eventually(visitor.resumes)

        async def starts_again():
            return not await visitor.resumes()

        await eventually(starts_again)
        await eventually(visitor.resumes)


async def test_an_unknown_python_still_resumes_in_one_worker(authority, monkeypatch, caplog):
    monkeypatch.setattr(tickets, "_LAST_KNOWN_PYTHON", (3, 0))
    monkeypatch.setattr(tickets, "_setter", tickets._setter.__wrapped__)
    async with wired(tls=listing(authority.issue("a.example"))) as (gateway, _):
        visitor = Visitor(authority, gateway.tls_port)
        assert [await visitor.resumes() for _ in range(2)] == [False, True]
    assert "resume only in the worker that began it" in caplog.text


async def test_sessions_resume_in_every_worker_whatever_changes(authority, tmp_path):
    port = free_port()
    named = link(tmp_path, authority.issue("a.example")) | {"hosts": ["a.example"]}
    default = {kind: str(path) for kind, path in authority.issue("b.example").items()}
    config = json.dumps({"tls": listing(default, named, listen=f"127.0.0.1:{port}")})
    visitors = [
        Visitor(authority, port),
        Visitor(authority, port, "b.example"),
        Visitor(authority, port, version=ssl.TLSVersion.TLSv1_2),
    ]

    async def all_resume():
        return all([await each.resumes() for each in visitors for _ in range(8)])

    with servers.tenure("--origin", "http://127.0.0.1:1", "--workers", "2", config=config) as proxy:
        proxy.wait_for_output("Serving on")
        assert not any([await each.resumes() for each in visitors])
        assert await all_resume()

        proxy.process.send_signal(signal.SIGHUP)
        proxy.wait_for_output("Reloaded")
        assert await all_resume()

        link(tmp_path, authority.issue("a.example", "new"))
        await eventually(lambda: proxy.output().count("Loaded the new certificate") == 2)
        assert await all_resume()
        assert all([await visitors[0].sees("new") for _ in range(8)])

        worker = children_of(proxy.process.pid, "supervised")[0]
        os.kill(worker, signal.SIGKILL)
        await eventually(lambda: not is_running(worker))
        assert await all_resume()


async def test_a_supervisor_rotates_the_key_of_all_workers(authority, shared_redis, monkeypatch):
    due = asyncio.Queue()

    async def rotate_when_told(use):
        while await due.get():
            await use(tickets.new_key())
            due.task_done()

    monkeypatch.setattr(tickets, "keep_rotating", rotate_when_told)
    port = free_port()
    config = {"listen": "127.0.0.1:0", "admin": {"listen": "127.0.0.1:0"}, "workers": 2}
    config["tls"] = listing(authority.issue("a.example"), listen=f"127.0.0.1:{port}")
    config["redis"] = {"url": shared_redis.url, "prefix": unique_prefix()}
    async with Supervisor(Settings.model_validate(config)):
        visitor = Visitor(authority, port)
        assert [await visitor.resumes() for _ in range(2)] == [False, True]
        due.put_nowait(True)
        await due.join()
        assert [await visitor.resumes() for _ in range(12)] == [False] + [True] * 11
