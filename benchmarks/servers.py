"""Starts nginx, Varnish and `tenure serve` on free loopback ports, each for one `with` block."""

import contextlib
import itertools
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

HOST = "127.0.0.1"
_PATIENCE = 30
# These are below the range from which the kernel picks, or any connection could take a port before
# its server has bound it.
_PORT_RANGE = range(20_000, 32_768)
_PORTS_IN_A_BLOCK = 50

_NGINX = """
daemon off;
{user}
worker_processes {workers};
pid {folder}/nginx.pid;
error_log stderr;
events {{ worker_connections 4096; }}
http {{
    {types}
    default_type application/octet-stream;
    access_log {access_log};
    sendfile on;
    {temporary_paths}
    {http}
    server {{
        listen {host}:{port};
        {server}
    }}
}}
"""


class ServerError(Exception):
    """A program is missing, or did not start."""


@dataclass(frozen=True)
class Server:
    port: int
    process: subprocess.Popen[bytes]
    folder: Path
    """Removed when the server stops."""
    admin_port: int | None = None

    @property
    def url(self) -> str:
        return f"http://{HOST}:{self.port}"

    @property
    def admin_url(self) -> str:
        return f"http://{HOST}:{self.admin_port}"

    def output(self) -> str:
        return (self.folder / "output.log").read_text(errors="replace")

    def wait_for_output(self, text: str) -> None:
        _wait(self, lambda: text in self.output())


def find_program(name: str) -> str:
    found = shutil.which(name) or shutil.which(name, path="/usr/sbin:/usr/local/sbin")
    if found is None:
        raise ServerError(f"{name} is not installed")
    return found


def _own_ports() -> Iterator[int]:
    """Hands no port out twice, even among processes that run side by side.

    A process owns a block of TCP ports for as long as it holds the UDP port of the same number.
    """
    with contextlib.ExitStack() as blocks:
        for first in _PORT_RANGE[:-_PORTS_IN_A_BLOCK:_PORTS_IN_A_BLOCK]:
            token = blocks.enter_context(socket.socket(type=socket.SOCK_DGRAM))
            try:
                token.bind((HOST, first))
            except OSError:
                token.close()
            else:
                yield from range(first, first + _PORTS_IN_A_BLOCK)


_PORTS = _own_ports()
_PORTS_LOCK = threading.Lock()


def free_ports(count: int) -> list[int]:
    with _PORTS_LOCK:
        return list(itertools.islice(filter(_is_free, _PORTS), count))


def _is_free(port: int) -> bool:
    with contextlib.suppress(OSError), socket.create_server((HOST, port)):
        return True
    return False


@contextlib.contextmanager
def scratch_folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="tenure-") as folder:
        yield Path(folder)


@contextlib.contextmanager
def running(
    command: Sequence[str],
    folder: Path,
    port: int,
    *,
    admin_port: int | None = None,
    environment: Mapping[str, str] | None = None,
    core: int | None = None,
) -> Iterator[Server]:
    """Run any server until the block ends. `core` pins it, and all that it starts, to one core."""
    pinning = [] if core is None else [find_program("taskset"), "-c", str(core)]
    with (folder / "output.log").open("wb") as output:
        process = subprocess.Popen(
            [*pinning, *command],
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            env=environment,
            start_new_session=True,
        )
    server = Server(port, process, folder, admin_port)
    try:
        _wait(server, lambda: all(map(_accepts, filter(None, (port, admin_port)))))
        yield server
    finally:
        _stop(process)


@contextlib.contextmanager
def nginx(
    server: str,
    http: str = "",
    *,
    access_log: bool = False,
    core: int | None = None,
    workers: int = 1,
) -> Iterator[Server]:
    """nginx with these directives in its `server` and `http` blocks.

    Relative paths in them are in `Server.folder`, as is `access.log`.
    """
    program, (port,) = find_program("nginx"), free_ports(1)
    types = Path("/etc/nginx/mime.types")
    with scratch_folder() as folder:
        config = _NGINX.format(
            # Under root, workers would otherwise run as a user that cannot enter the folder.
            user="user root;" if os.geteuid() == 0 else "",
            folder=folder,
            workers=workers,
            types=f"include {types};" if types.exists() else "",
            access_log=folder / "access.log" if access_log else "off",
            temporary_paths=" ".join(
                f"{kind}_temp_path {folder}/{kind};"
                for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
            ),
            http=http,
            host=HOST,
            port=port,
            server=server,
        )
        (folder / "nginx.conf").write_text(config)
        command = [program, "-p", str(folder), "-c", "nginx.conf", "-e", "stderr"]
        with running(command, folder, port, core=core) as started:
            yield started


def nginx_cache(
    origin: Server,
    *,
    size: str = "256m",
    directives: str = "",
    listening: str = "",
    core: int | None = None,
    workers: int = 1,
) -> contextlib.AbstractContextManager[Server]:
    """nginx's proxy_cache in front of `origin`, with upstream keep-alive.

    `directives` go in its `location` block, and `listening` in its `server` block.
    """
    http = f"""
        proxy_cache_path cache levels=1:2 keys_zone=objects:32m max_size={size} inactive=1d;
        upstream origin {{ server {HOST}:{origin.port}; keepalive 64; }}
    """
    server = f"""
        {listening}
        location / {{
            proxy_pass http://origin;
            proxy_http_version 1.1;
            proxy_set_header Connection "";
            proxy_set_header Host $http_host;
            proxy_cache objects;
            proxy_cache_revalidate on;
            {directives}
        }}
    """
    return nginx(server, http, core=core, workers=workers)


@contextlib.contextmanager
def varnish(
    origin: Server,
    *,
    size: str = "256m",
    parameters: Sequence[str] = (),
    vcl: str = "",
    core: int | None = None,
) -> Iterator[Server]:
    """Varnish with `vcl` before its built-in VCL. `parameters` are as for `-p`: `default_ttl=0`."""
    program, (port,) = find_program("varnishd"), free_ports(1)
    with scratch_folder() as folder:
        backend = f'backend origin {{ .host = "{HOST}"; .port = "{origin.port}"; }}'
        (folder / "site.vcl").write_text(f"vcl 4.1;\n{backend}\n{vcl}")
        command = [
            *(program, "-j", "none", "-F", "-T", "none", "-n", str(folder / "state")),
            *("-a", f"{HOST}:{port}", "-f", str(folder / "site.vcl"), "-s", f"malloc,{size}"),
            *(word for parameter in parameters for word in ("-p", parameter)),
        ]
        with running(command, folder, port, core=core) as started:
            yield started


def tenure_environment(folder: Path) -> dict[str, str]:
    """The caller's environment without its settings for Tenure, whose state goes in `folder`."""
    theirs = ("TENURE_", "STATE_DIRECTORY")
    kept = {key: value for key, value in os.environ.items() if not key.startswith(theirs)}
    return kept | {"XDG_STATE_HOME": str(folder / "state")}


@contextlib.contextmanager
def tenure(*flags: str, config: str | None = None, core: int | None = None) -> Iterator[Server]:
    """`tenure serve` with these flags and this YAML, and a state folder of its own."""
    port, admin_port = free_ports(2)
    with scratch_folder() as folder:
        environment = tenure_environment(folder)
        command = [sys.executable, "-m", "tenure", "serve", *flags]
        command += ["--listen", f"{HOST}:{port}", "--admin", f"{HOST}:{admin_port}"]
        if config is not None:
            (folder / "tenure.yaml").write_text(config)
            command += ["--config", str(folder / "tenure.yaml")]
        with running(
            command, folder, port, admin_port=admin_port, environment=environment, core=core
        ) as started:
            yield started


def _accepts(port: int) -> bool:
    with contextlib.suppress(OSError), socket.create_connection((HOST, port), timeout=1):
        return True
    return False


def _wait(server: Server, started: Callable[[], bool]) -> None:
    deadline = time.monotonic() + _PATIENCE
    while not started():
        if server.process.poll() is not None or time.monotonic() > deadline:
            raise ServerError(f"{server.process.args!r} did not start:\n{server.output()}")
        time.sleep(0.02)


def _stop(process: subprocess.Popen[bytes]) -> None:
    process.terminate()
    try:
        process.wait(_PATIENCE)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()
