"""certbot gets and renews a certificate through Tenure, from Let's Encrypt's test server."""

import asyncio
import contextlib
import json
import os
import ssl
import subprocess

import aiohttp

from benchmarks import servers
from tenure.server.net import certificates
from tests.support.certificates import Authority
from tests.support.client import Client, fetch
from tests.support.origin import Origin, reply
from tests.support.programs import require
from tests.support.waiting import eventually

NAME = "site.example"
ENVIRONMENT = {"PATH": os.defpath, "PEBBLE_VA_NOSLEEP": "1", "PEBBLE_WFE_NONCEREJECT": "0"}


@contextlib.contextmanager
def pebble(authority, http_port):
    """Yields the URLs of its directory and its root. Its DNS server answers only 127.0.0.1."""
    acme, management, dns, dns_management = (f"127.0.0.1:{n}" for n in servers.free_ports(4))
    files = authority.issue("127.0.0.1")
    settings = {"listenAddress": acme, "managementListenAddress": management, "httpPort": http_port}
    settings |= {"certificate": str(files["certificate"]), "privateKey": str(files["key"])}
    resolver = [require("pebble-challtestsrv"), "-dns01", dns, "-management", dns_management]
    resolver += ["-http01=", "-https01=", "-tlsalpn01=", "-defaultIPv6=", "-defaultIPv4=127.0.0.1"]
    with servers.scratch_folder() as folder, servers.scratch_folder() as other:
        (folder / "pebble.json").write_text(json.dumps({"pebble": settings}))
        command = [require("pebble"), "-config", str(folder / "pebble.json"), "-dnsserver", dns]
        with (
            servers.running(resolver, other, int(dns_management.split(":")[1])),
            servers.running(command, folder, int(acme.split(":")[1]), environment=ENVIRONMENT),
        ):
            yield f"https://{acme}/dir", f"https://{management}/roots/0"


async def test_certbot_issues_and_renews_with_no_reload(start_proxy, tmp_path, monkeypatch):
    monkeypatch.setattr(certificates, "CHECK_SECONDS", 0.02)
    certbot, authority = require("certbot"), Authority(tmp_path)
    live, webroot = tmp_path / "letsencrypt/live" / NAME, tmp_path / "acme"
    webroot.mkdir()
    files = {"certificate": live / "fullchain.pem", "key": live / "privkey.pem"}

    async def run(*words):
        command = [certbot, *words, "--non-interactive", "--server", directory]
        command += [
            f"--{kind}-dir={tmp_path / 'letsencrypt'}" for kind in ("config", "work", "logs")
        ]
        environment = ENVIRONMENT | {"REQUESTS_CA_BUNDLE": str(authority.path)}
        done = await asyncio.to_thread(
            subprocess.run, command, env=environment, capture_output=True, text=True, timeout=90
        )
        assert done.returncode == 0, done.stdout + done.stderr

    async def serves_the_latest():
        port = proxy.worker.listeners.addresses[1].port
        with contextlib.suppress(ssl.SSLError, ConnectionError):
            async with Client(port, ssl=trusting, server_hostname=NAME) as client:
                assert (await client.request()).body == b"ok"
                served = client.writer.get_extra_info("ssl_object").getpeercert(binary_form=True)
                return served == ssl.PEM_cert_to_DER_cert((live / "cert.pem").read_text())
        return False

    async with Origin(reply(b"ok")) as origin:
        tls = {"listen": "127.0.0.1:0", "acme_webroot": webroot, "certificates": [files]}
        site = {"origins": [origin.url], "redirect": {"https": True}}
        proxy = await start_proxy({"tls": tls, "publishers": {"site": site}})
        assert (await fetch(proxy.port)).status == 301
        with pebble(authority, proxy.port) as (directory, root):
            account = ("--agree-tos", "--register-unsafely-without-email")
            await run("certonly", "--webroot", "-w", str(webroot), "-d", NAME, *account)
            async with aiohttp.ClientSession() as session:
                answer = await session.get(root, ssl=authority.client_context())
                trusting = ssl.create_default_context(cadata=await answer.text())
            await eventually(serves_the_latest)
            await run("renew", "--force-renewal", "--no-random-sleep-on-renew")
            await eventually(serves_the_latest)
    assert len(list((tmp_path / "letsencrypt/archive" / NAME).glob("cert*.pem"))) == 2
    assert {each.target for each in origin.requests} == {"/"}
