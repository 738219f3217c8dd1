"""Loads a server over HTTP/2 with h2load, which sends the same fields in every request."""

import re
from collections.abc import Sequence
from typing import Any

from benchmarks.servers import find_program, scratch_folder
from benchmarks.wrk import run_generator

STREAMS = 10


def load(url: str, heads: Sequence[bytes], seconds: int, connections: int) -> dict[str, Any]:
    """Asks for the targets of all the heads, with the fields of the first. Figures are as wrk's."""
    targets = dict.fromkeys(head.split(b" ", 2)[1].decode() for head in heads)
    lines = heads[0].decode().splitlines()[1:-1]
    fields = [
        re.sub("^Host:", ":authority:", line) for line in lines if not line.startswith("Connection")
    ]
    with scratch_folder() as folder:
        (folder / "urls").write_text("".join(f"{url}{target}\n" for target in targets))
        command = [find_program("h2load")]
        command += [f"-c{connections}", f"-m{STREAMS}", f"-D{seconds}", "-i", str(folder / "urls")]
        command += [f"--log-file={folder / 'log'}", *(f"-H{field}" for field in fields)]
        output = run_generator(command)
        rows = [line.split("\t") for line in (folder / "log").read_text().splitlines()]
    times = sorted(int(row[2]) / 1e6 for row in rows) or [0.0]
    failed = sum(row[1] != "200" for row in rows) + int(re.findall(r"(\d+) failed", output)[0])
    return {
        "requests": len(rows),
        "bytes": int(re.findall(r"\((\d+)\) total", output)[0]),
        "seconds": seconds,
        "failed": failed + ("Application protocol: h2" not in output),
        "p50": times[len(times) // 2],
        "p99": times[len(times) * 99 // 100],
    }
