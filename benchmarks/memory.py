"""A worker's memory while large bodies pass through it, and while it holds idle connections.

python -m benchmarks.memory [--size 1GiB] [--connections 10000]

Exits with status 1 if a body arrives changed, or a figure is over its limit. Needs Linux and nginx.
"""

import argparse
import contextlib
import http.client
import random
import re
import resource
import socket
import sys
import time
import zlib
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path

from benchmarks.servers import HOST, Server, nginx, scratch_folder, tenure
from tenure.config.units import parse_size

MIB = 2**20
MOST_EXTRA_MIB = 100
MOST_MIB_WHEN_IDLE = 200
SLOW_START_SECONDS = 1

ORIGIN = """
    root {folder};
    client_max_body_size 0;
    dav_methods PUT;
    location /private/ {{ alias {folder}/; add_header Cache-Control no-store; }}
    location /public/ {{ alias {folder}/; add_header Cache-Control max-age=3600; }}
"""


def blocks(size: int) -> Iterator[bytes]:
    """No two alike, so that a checksum notices one out of place."""
    noise = random.Random(0).randbytes(MIB)
    for start in range(0, size, MIB):
        yield (start.to_bytes(8) + noise)[: min(MIB, size - start)]


def checksum(pieces: Iterable[bytes]) -> int:
    total = 0
    for piece in pieces:
        total = zlib.crc32(piece, total)
    return total


def resident_mib(server: Server, field: str = "VmRSS") -> float:
    status = Path(f"/proc/{server.process.pid}/status").read_text()
    return int(re.findall(rf"{field}:\s+(\d+)", status)[0]) / 1024


def connected(server: Server) -> contextlib.closing[http.client.HTTPConnection]:
    return contextlib.closing(http.client.HTTPConnection(HOST, server.port, timeout=60))


def download(proxy: Server, path: str) -> int:
    """The client pauses at first: a proxy without back-pressure would take the body meanwhile."""
    with connected(proxy) as client:
        client.request("GET", path)
        response = client.getresponse()
        time.sleep(SLOW_START_SECONDS)
        return checksum(iter(partial(response.read, MIB), b""))


def upload(proxy: Server, folder: Path, size: int, chunked: bool) -> int:
    with connected(proxy) as client:
        client.request("PUT", "/body", blocks(size), {} if chunked else {"Content-Length": size})
        if (status := client.getresponse().status) not in (201, 204):
            sys.exit(f"the upload got status {status}")
    with (folder / "body").open("rb") as file:
        return checksum(iter(partial(file.read, MIB), b""))


def measure(name: str, proxy: Server, transfer: Callable[[], int], expected: int) -> bool:
    Path(f"/proc/{proxy.process.pid}/clear_refs").write_text("5")  # Forget the peak so far.
    before = resident_mib(proxy)
    intact = transfer() == expected
    extra = max(resident_mib(proxy, "VmHWM") - before, 0)
    print(f"{name:<36}{extra:6.1f} MiB extra{'' if intact else '  THE BODY DIFFERS'}")
    return intact and extra < MOST_EXTRA_MIB


def large_bodies(origin: Server, folder: Path, size: int) -> bool:
    expected, passed = checksum(blocks(size)), []
    with tenure("--origin", origin.url) as proxy:
        for name, transfer in {
            "upload": partial(upload, proxy, folder, size, False),
            "upload, chunked": partial(upload, proxy, folder, size, True),
            "download, not cacheable": partial(download, proxy, "/private/body"),
            "download, default capacity": partial(download, proxy, "/public/body"),
        }.items():
            passed.append(measure(name, proxy, transfer, expected))
    with tenure("--origin", origin.url, "--capacity", str(5 * size)) as proxy:
        transfer = partial(download, proxy, "/public/body")
        passed.append(measure("download, with room to store it", proxy, transfer, expected))
        passed.append(measure("the same again", proxy, transfer, expected))
    return all(passed)


def idle_connections(origin: Server, folder: Path, count: int) -> bool:
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(count + 100, most_files), most_files))
    (folder / "small").write_text("the end")
    with tenure("--origin", origin.url) as proxy, contextlib.ExitStack() as clients:
        before = resident_mib(proxy)
        for _ in range(count):
            client = clients.enter_context(socket.create_connection((HOST, proxy.port), 60))
            client.sendall(b"GET /public/small HTTP/1.1\r\nHost: site.example\r\n\r\n")
            with http.client.HTTPResponse(client) as response:
                response.begin()
                if response.read() != b"the end":
                    sys.exit(f"a request got status {response.status}")
        after = resident_mib(proxy)
    print(f"{f'{count} idle connections':<36}{after - before:6.1f} MiB extra, {after:.0f} in all")
    return after < MOST_MIB_WHEN_IDLE


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=parse_size, default=2**30)
    parser.add_argument("--connections", type=int, default=10_000)
    arguments = parser.parse_args()
    with scratch_folder() as folder, nginx(ORIGIN.format(folder=folder)) as origin:
        large = large_bodies(origin, folder, arguments.size)
        idle = idle_connections(origin, folder, arguments.connections)
    sys.exit(0 if large and idle else 1)


if __name__ == "__main__":
    main()
