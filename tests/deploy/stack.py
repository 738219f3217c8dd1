"""Runs the services of docker-compose.yml as plain processes.

Commands, variables and mounted files are the compose file's own. Every HOST:PORT in them becomes a
free loopback port, and every mount point a temporary folder. Prometheus also scrapes faster.
"""

import os
import re
import subprocess
import sys
from contextlib import ExitStack
from functools import cache
from pathlib import Path

from ruamel.yaml import YAML

from tests.deploy.files import ROOT, image_environment
from tests.support.programs import free_port, require

PORTS = {"tenure": (8080, 8081), "redis": (6379,), "origin": (9000,), "prometheus": (9090,)}


@cache
def compose_config():
    """The file as docker-compose understands it."""
    command = [require("docker-compose"), "--file", ROOT / "docker-compose.yml", "config"]
    return YAML(typ="safe").load(subprocess.check_output(command, text=True))


class Stack(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.services = compose_config()["services"]
        self.ports = {port: free_port() for ports in PORTS.values() for port in ports}
        self.folder = folder
        self.moment = None
        """The time that queries ask about."""

    def url(self, port):
        return f"http://127.0.0.1:{self.ports[port]}"

    def mounts(self, name):
        """Local folders by mount point."""
        folders = {}
        for volume in self.services[name].get("volumes", ()):
            source, target = volume.split(":")[:2]
            local = folders[target] = self.folder / "volumes" / source.strip("/")
            local.mkdir(parents=True, exist_ok=True)
        return folders

    def start(self, name, *, label=None, **variables):
        service = self.services[name]
        command = [*service["entrypoint"], *service["command"]]
        log = self.enter_context((self.folder / f"{label or name}.log").open("w"))
        process = subprocess.Popen(
            [self.localise(name, word.replace("$$", "$")) for word in command],
            env=self._environment(name) | variables,
            cwd=self.folder,
            stdout=log,
            stderr=log,
        )
        self.callback(_stop, process)
        return process

    def copy_mounted_files(self, name):
        for volume in self.services[name]["volumes"]:
            source, target = volume.split(":")[:2]
            if Path(source).is_absolute():
                for file in filter(Path.is_file, Path(source).iterdir()):
                    text = self.localise(name, file.read_text("utf-8"))
                    (self.mounts(name)[target] / file.name).write_text(text, "utf-8")

    def is_healthy(self, name):
        _, *command = self.services[name]["healthcheck"]["test"]
        return self.run(name, command).returncode == 0

    def run(self, name, command):
        """As `docker compose exec` does."""
        command = [self.localise(name, word) for word in command]
        return subprocess.run(command, env=self._environment(name), capture_output=True)

    def localise(self, name, text):
        for host, ports in PORTS.items():
            for port in ports:
                # Inside a container, loopback is that container.
                hosts = rf"{host}|0\.0\.0\.0" + (r"|127\.0\.0\.1" if host == name else "")
                text = re.sub(rf"\b({hosts}):{port}\b", f"127.0.0.1:{self.ports[port]}", text)
                text = str(self.ports[port]) if host == name and text == str(port) else text
        text = "127.0.0.1" if text == "0.0.0.0" else text
        assert "0.0.0.0" not in text, f"{name} would listen beyond loopback"
        for target, local in self.mounts(name).items():
            text = re.sub(rf"(?<![\w/]){re.escape(target)}\b", str(local), text)
        return text.replace("scrape_interval: 5s", "scrape_interval: 500ms")

    def logs(self):
        return "".join(f"\n{log.name}:\n{log.read_text()}" for log in self.folder.glob("*.log"))

    def _environment(self, name):
        service = self.services[name]
        variables = image_environment() if "build" in service else {}
        variables |= service.get("environment", {})
        variables = {key: self.localise(name, value) for key, value in variables.items()}
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        return variables | {"PATH": path}


def _stop(process):
    process.terminate()
    try:
        process.wait(20)
    finally:
        process.kill()
