"""A `tenure serve` that keeps its ports and its state folder over restarts."""

import contextlib
import http.client
import json
import os
import re
import signal
import ssl
import sys
from pathlib import Path

from benchmarks import servers
from benchmarks.servers import HOST
from benchmarks.wrk import family
from tests.system.client import PATIENCE, connect, strict_context
from tests.system.pages import EDITED_HOST, MIB, STILL_HOST


class Node:
    def __init__(self, number, folder, setup, origin, redis, authority):
        """`redis` is that section of the config."""
        self.number, self._folder, self._setup = number, folder / f"node{number}", setup
        self.ports = dict(zip(("http", "https", "admin"), servers.free_ports(3), strict=True))
        self.trust = {each: strict_context(authority, each) for each in ("http/1.1", "h2")}
        self.access_log = self._folder / "access.log"
        self.config = _config(setup, self.ports, origin, authority) | {"redis": redis}
        self._authority, (self._pems,) = authority, self.config["tls"]["certificates"]
        if setup.access_log:
            self.config["access_log"] = {"path": self.access_log}
        self._running = contextlib.ExitStack()
        self._lives = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self._lives:
            self.kill()

    @property
    def process(self):
        return self._lives[-1].process

    def start(self):
        life = self._folder / f"life{len(self._lives)}"
        life.mkdir(parents=True)
        command = [sys.executable, "-m", "tenure", "serve", "--config", str(self.write_config())]
        environment = servers.tenure_environment(self._folder)
        running = servers.running(command, life, self.ports["http"], environment=environment)
        self._lives.append(self._running.enter_context(running))
        self._lives[-1].wait_for_output("Serving on")

    def stop(self):
        """Returns the exit status after SIGTERM."""
        self._running.close()
        return self.process.returncode

    def kill(self):
        if self.process.poll() is None:
            os.killpg(self.process.pid, signal.SIGKILL)
        self._running.close()

    def write_config(self):
        path = self._folder / "tenure.yaml"
        path.write_text(json.dumps(self.config, default=str))
        return path

    def renew_certificate(self):
        for kind, path in self._authority.issue(HOST).items():
            path.replace(self._pems[kind])

    def offers_its_certificate(self):
        """Whether new connections get the one in its files. The kernel picks their workers."""
        latest = ssl.PEM_cert_to_DER_cert(self._pems["certificate"].read_text())
        for _ in range(4 * self._setup.workers):
            with connect(self, "https", "http/1.1") as connection:
                if connection.getpeercert(binary_form=True) != latest:
                    return False
        return True

    def log(self):
        return "".join(life.output() for life in self._lives)

    def processes(self, named=""):
        """The ids of its processes that have this text in their command."""
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            return [
                pid
                for pid in family(self.process.pid)
                if named in Path(f"/proc/{pid}/cmdline").read_text()
            ]
        return self.processes(named) if self.process.poll() is None else []

    def workers(self):
        return self.processes("supervised") if self._setup.workers > 1 else [self.process.pid]

    def admin(self, method, path, content=None):
        connection = http.client.HTTPConnection(HOST, self.ports["admin"], timeout=PATIENCE)
        with contextlib.closing(connection):
            body = None if content is None else json.dumps(content)
            connection.request(method, path, body, {"Content-Type": "application/json"})
            response = connection.getresponse()
            return response.status, response.read().decode()

    def workers_with_a_store(self):
        found = re.search(r"^tenure_store_up (\S+)", self.admin("GET", "/metrics")[1], re.MULTILINE)
        return float(found[1]) if found else 0


def _config(setup, ports, origin, authority):
    publisher = {
        "origins": [origin.url],
        "proxy": {"tls": {"ca": authority.path}} if origin.tls else {},
        "caching": _caching(setup),
    }
    return {
        "listen": f"{HOST}:{ports['http']}",
        "tls": {"listen": f"{HOST}:{ports['https']}", "certificates": [authority.issue(HOST)]},
        "admin": {"listen": f"{HOST}:{ports['admin']}"},
        "purge": {"allow": [HOST]},
        "workers": setup.workers,
        "cache": {
            "capacity": 1024 * MIB if setup.roomy else 2 * setup.max_object_size,
            "max_object_size": setup.max_object_size,
            "hot_tier": setup.hot_tier,
        },
        "publishers": {
            "edited": publisher | {"hosts": [EDITED_HOST]},
            "still": publisher | {"hosts": [STILL_HOST]},
        },
    }


def _caching(setup):
    cleaning = {
        None: {},
        "drop": {"ignore_query": ["$tracking"], "drop_cookies": ["$tracking"]},
        "keep": {"ignore_query": ["$tracking"], "keep_cookies": ["session"]},
    }
    return cleaning[setup.cleaning] | {
        # By default a soft-purged copy may stand in for an origin that has died.
        "error_grace": "0s",
        "compress": setup.compress is not None,
        "compress_private": setup.compress == "all",
        "esi": setup.esi,
    }
