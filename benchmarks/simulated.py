"""What the benchmarks that run in the simulator share."""

from pathlib import Path

from tenure.config.settings import Settings
from tenure.simulation.replay import TraceRequest
from tenure.simulation.traces.trace import Trace


def settings(capacity: int | str, *, headroom=0.02, utility="frecency", **sections) -> Settings:
    cache = {"capacity": capacity, "headroom": headroom, "utility": utility}
    return Settings.model_validate({"cache": cache | sections.pop("cache", {}), **sections})


def read_traces(folder: Path) -> dict[str, list[TraceRequest]]:
    traces = {}
    for path in sorted([*folder.glob("*.csv"), *folder.glob("*.csv.gz")]):
        with path.open("rb") as stream, Trace(stream) as trace:
            traces[path.name.partition(".")[0]] = list(trace)
    if not traces:
        raise SystemExit(f"{folder} holds no .csv or .csv.gz traces")
    return traces


def footprint(requests: list[TraceRequest]) -> int:
    """The sum of the distinct objects' sizes."""
    return sum({key: size for _, key, size, *_ in reversed(requests)}.values())


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)
