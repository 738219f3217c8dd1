"""Drives a server with wrk and browsers' requests, and reads what that cost it. Needs Linux."""

import json
import os
import random
import re
import subprocess
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks.servers import Server, ServerError, find_program, scratch_folder

SERVER_CORE, CLIENT_CORE = sorted(os.sched_getaffinity(0))[0], max(os.sched_getaffinity(0))
CONNECTIONS = 64

_SCRIPT = Path(__file__).with_suffix(".lua")
_OPENSSL = """\
openssl_conf = start
[start]
ssl_conf = ssl
[ssl]
system_default = defaults
[defaults]
Groups = X25519:P-256
"""
_CHROME = """\
Connection: keep-alive
sec-ch-ua-platform: "Windows"
User-Agent: Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) \
Chrome/{version}.0.0.0 Safari/537.36
sec-ch-ua: "Chromium";v="{version}", "Google Chrome";v="{version}", "Not_A Brand";v="24"
sec-ch-ua-mobile: ?0
Accept: {accept}
Sec-Fetch-Site: same-origin
Sec-Fetch-Mode: no-cors
Sec-Fetch-Dest: {kind}
Referer: https://site.example/articles/{page}
Accept-Encoding: gzip, deflate, br, zstd
Accept-Language: {language}
"""
_FIREFOX = """\
User-Agent: Mozilla/5.0 (X11; Linux x86_64; rv:{version}.0) Gecko/20100101 Firefox/{version}.0
Accept: {accept}
Accept-Language: {language}
Accept-Encoding: gzip, deflate, br, zstd
Connection: keep-alive
Referer: https://site.example/articles/{page}
Sec-Fetch-Dest: {kind}
Sec-Fetch-Mode: no-cors
Sec-Fetch-Site: same-origin
"""
_ACCEPT = {
    "image": "image/avif,image/webp,image/apng,image/svg+xml,image/*,*/*;q=0.8",
    "style": "text/css,*/*;q=0.1",
    "script": "*/*",
}
_LANGUAGES = ("en-US,en;q=0.9", "en-GB,en;q=0.9", "de-DE,de;q=0.9,en;q=0.8", "fr-FR,fr;q=0.9")


def browser_request(target: str, chance: random.Random, cookies: bool = False) -> bytes:
    """Hardly two are alike. The cookies are those of an analytics script and a consent banner."""
    kind = chance.choice(list(_ACCEPT))
    fields = chance.choice((_CHROME, _CHROME, _FIREFOX)).format(
        version=chance.randrange(120, 140),
        accept=_ACCEPT[kind],
        kind=kind,
        page=chance.randrange(10**6),
        language=chance.choice(_LANGUAGES),
    )
    if cookies:
        visitor, visit = chance.randrange(10**9), 1_700_000_000 + chance.randrange(10**8)
        fields += f"Cookie: _ga=GA1.1.{visitor}.{visit}; _ga_X1Y2Z3=GS2.1.s{visit}; consent=yes\n"
    return f"GET {target} HTTP/1.1\nHost: site.example\n{fields}\n".replace("\n", "\r\n").encode()


@dataclass(frozen=True, slots=True)
class Round:
    requests: int
    rate: float
    p50: float
    p99: float
    cpu: float
    """Seconds a request, of the server and all that it started."""
    memory: int


def run_generator(command: Sequence[str]) -> str:
    """The generator offers the key exchange that browsers do, whatever this machine prefers."""
    with scratch_folder() as folder:
        (folder / "openssl.cnf").write_text(_OPENSSL)
        pinned = [find_program("taskset"), "-c", str(CLIENT_CORE), *command]
        environment = os.environ | {"OPENSSL_CONF": str(folder / "openssl.cnf")}
        return subprocess.check_output(pinned, text=True, env=environment)


def load(url: str, heads: Sequence[bytes], seconds: int, connections: int) -> dict[str, Any]:
    """The figures that wrk.lua prints."""
    with scratch_folder() as folder:
        (folder / "heads").write_bytes(b"".join(heads))
        command = [find_program("wrk")]
        command += ["-t1", f"-c{connections}", f"-d{seconds}s", "--timeout", "10s"]
        command += ["-s", str(_SCRIPT), url, "--", str(folder / "heads")]
        output = run_generator(command)
    return json.loads(output.splitlines()[-1])


def drive(
    server: Server,
    heads: Sequence[bytes],
    seconds: int,
    body_size: int,
    *,
    url: str | None = None,
    load: Callable[[str, Sequence[bytes], int, int], dict[str, Any]] = load,
) -> Round:
    """Fails unless every answer was a success of about the right size."""
    before = cpu_seconds(server)
    found = load(url or server.url, heads, seconds, CONNECTIONS)
    spent = cpu_seconds(server) - before
    requests = found["requests"]
    if found["failed"] or not requests or found["bytes"] < requests * body_size:
        raise ServerError(f"requests to {server.url} failed:\n{found}\n{server.output()}")
    rate = requests / found["seconds"]
    return Round(requests, rate, found["p50"], found["p99"], spent / requests, memory(server))


def cpu_seconds(server: Server) -> float:
    rows = (_status(pid) for pid in family(server.process.pid))
    return sum(int(row[11]) + int(row[12]) for row in rows) / os.sysconf("SC_CLK_TCK")


def memory(server: Server) -> int:
    """Proportional set size, so that a page which its processes share counts once."""
    texts = (Path(f"/proc/{pid}/smaps_rollup").read_text() for pid in family(server.process.pid))
    return 1024 * sum(int(size) for text in texts for size in re.findall(r"\nPss: +(\d+)", text))


def family(pid: int) -> Iterator[int]:
    yield pid
    for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split():
        yield from family(int(child))


def _status(pid: int) -> list[str]:
    return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
