"""The requests that `simulate` and `solve` work on, from a trace or from a generator."""

import heapq
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from tenure.config.errors import StartupError
from tenure.config.publishers import DEFAULT
from tenure.config.settings import Settings
from tenure.simulation.publishers import identifier
from tenure.simulation.traces.problems import Skipped, TraceError, printable
from tenure.simulation.traces.trace import Request, Trace
from tenure.simulation.workloads import Workload

STANDARD_INPUT = Path("-")

_MOST_NAMED = 5


@dataclass(frozen=True)
class Traffic:
    name: str
    format: str
    requests: Iterable[Request]
    """Requests that can be iterated any number of times."""
    count: int
    objects: int
    footprint: int
    skipped: Sequence[Skipped] = ()
    cautions: Sequence[str] = ()

    def explain_skipped(self) -> list[str]:
        return [f"skipped {skipped}" for skipped in self.skipped]


@dataclass(frozen=True)
class _Merged:
    parts: Sequence[Workload]

    def __iter__(self) -> Iterator[Request]:
        return iter(self.parts[0]) if len(self.parts) == 1 else iter(heapq.merge(*self.parts))


def divided(workload: Workload, settings: Settings) -> list[Workload]:
    """An equal part of the objects and the load for each of the config's publishers."""
    names = list(settings.publishers) or [DEFAULT]
    return [
        replace(
            workload,
            requests=len(range(index, workload.requests, len(names))),
            objects=max(1, len(range(index, workload.objects, len(names)))),
            rate=workload.rate / len(names),
            publisher=name,
            seed=workload.seed * len(names) + index,
            key_prefix=f"{name}:" if len(names) > 1 else "",
        )
        for index, name in enumerate(names)
    ]


def generated(workload: Workload, settings: Settings) -> Traffic:
    return Traffic(
        name=f"{workload.pattern} workload",
        format="generated",
        requests=_Merged(divided(workload, settings)),
        count=workload.requests,
        objects=workload.objects,
        footprint=workload.objects * workload.size,
    )


@contextmanager
def logged(path: Path, settings: Settings, on_read: Callable[[int], None]) -> Iterator[Traffic]:
    name = "standard input" if path == STANDARD_INPUT else printable(str(path))
    with ExitStack() as stack:
        try:
            piped = path == STANDARD_INPUT
            stream = sys.stdin.buffer if piped else stack.enter_context(path.open("rb"))
            trace = stack.enter_context(Trace(stream, identifier(settings), on_read))
            _check_sizes(trace, settings)
        except TraceError as error:
            raise StartupError(f"{name}: {error}") from None
        except OSError as error:
            raise StartupError(f"{name}: {error.strerror or error}") from None
        cautions = [*trace.cautions(), *_mismatches(trace, settings)]
        yield Traffic(
            Path(name).name,  # a report is passed around, and need not show the folders
            trace.format,
            trace,
            len(trace),
            trace.objects,
            trace.footprint,
            trace.skipped,
            cautions,
        )


def _check_sizes(trace: Trace, settings: Settings) -> None:
    if trace.objects_without_size == trace.objects and not settings.cache.capacity.in_objects:
        raise TraceError(
            "no request has a size. Name that column size or bytes, "
            "or give the capacity as a count, such as 1000objects"
        )


def _mismatches(trace: Trace, settings: Settings) -> Iterator[str]:
    """Warn where the config and the trace do not match, since the result would mislead."""
    if settings.publishers:
        if unknown := trace.publishers - settings.publishers.keys():
            yield f"not in the config, so given the default class: {_some(unknown)}"
        if idle := settings.publishers.keys() - trace.publishers:
            yield f"in the config, but with no requests in the trace: {_some(idle)}"
    by_time = any(each.hit_value == "origin-time" for each in settings.classes.values())
    if by_time and not trace.has_origin_times:
        yield "a class values hits by origin time, but the trace has none: all count the same"


def _some(names: set[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(sorted(names)[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")
