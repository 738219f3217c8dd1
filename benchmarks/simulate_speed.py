"""The speed and memory of `tenure simulate`, from the command's start to its end.

python -m benchmarks.simulate_speed [--requests N]
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path

from tenure.simulation.traces.trace import Trace
from tenure.simulation.workloads import Workload

TENURE = Path(sys.executable).with_name("tenure")
AGENT = "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0"

Line = Callable[[float, str, int], str]


def csv_line(moment: float, target: str, size: int) -> str:
    return f"{moment:.3f},{target},{size}"


def combined_line(moment: float, target: str, size: int) -> str:
    stamp = f"{datetime.fromtimestamp(moment, UTC):%d/%b/%Y:%H:%M:%S %z}"
    return f'192.0.2.{size % 250} - - [{stamp}] "GET {target} HTTP/1.1" 200 {size} "-" "{AGENT}"'


def json_line(moment: float, target: str, size: int) -> str:
    request = {"method": "GET", "host": "example.com", "uri": target, "user_agent": AGENT}
    return json.dumps({"ts": round(moment, 3), "request": request, "status": 200, "size": size})


def write_trace(path: Path, line: Line, requests: int) -> None:
    """The paper's popularity, with sizes from 1 to 40 kB."""
    with path.open("w") as file:
        for moment, key, *_ in Workload(requests=requests, rate=200, start=1.7e9):
            print(line(moment, f"/articles/{key}.html", 1000 + int(key) * 7919 % 39_000), file=file)


def run_command(path: Path) -> tuple[float, float]:
    """Seconds, and the peak of resident memory in MiB."""
    start = time.perf_counter()
    with path.open("rb") as trace:
        command = [TENURE, "simulate", "-", "--capacity", "20MB", "--json"]
        process = subprocess.Popen(command, stdin=trace, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit("tenure simulate failed")
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def reading_seconds(path: Path) -> float:
    start = time.perf_counter()
    with path.open("rb") as stream, Trace(stream):
        return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--requests", type=int, default=200_000)
    requests = parser.parse_args().requests
    cases = [
        ("CSV", csv_line, requests),
        ("CSV", csv_line, 5 * requests),
        ("Combined", combined_line, requests),
        ("JSON lines", json_line, requests),
    ]
    print("| Format | Requests | Whole command, a second | Reading alone | Peak memory |")
    print("|---|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "trace")
        for name, line, count in cases:
            write_trace(path, line, count)
            seconds, memory = run_command(path)
            whole, reading = (round(count / each, -3) for each in (seconds, reading_seconds(path)))
            print(f"| {name} | {count:,} | {whole:,.0f} | {reading:,.0f} | {memory:.0f} MiB |")


if __name__ == "__main__":
    main()
