"""`tenure simulate`."""

import csv
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TextIO

import typer

from tenure.cli import offline
from tenure.cli.options import Config
from tenure.config.errors import StartupError
from tenure.config.units import Capacity, parse_ratio

if TYPE_CHECKING:
    from tenure.simulation.study import Study

_PATTERNS = "zipf, bursty, daily-cycle or flash-crowd"
_MOST_PUBLISHERS = 20

_Warmup = Annotated[
    str, offline.text_option("X", "The share of requests that is not counted.", "0.2")
]
_Sweep = Annotated[
    str | None,
    typer.Option(metavar="SIZES", help="Other capacities to try, as in 64MiB,1GiB; or auto."),
]
_PerObject = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Write key,requests,hits CSV.", readable=False)
]
_Report = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Write an HTML report.", readable=False)
]
_Pattern = Annotated[
    str | None, offline.workload_option("NAME", f"Instead of a trace: {_PATTERNS}.", False)
]
_Requests = Annotated[str | None, offline.workload_option("N", "Requests in all.", "1000000")]
_Seed = Annotated[str | None, offline.workload_option("N", "The random seed.", "0")]


def simulate(
    trace: offline.TracePath = None,
    capacity: offline.CapacityFlag = None,
    headroom: offline.HeadroomFlag = None,
    utility: offline.UtilityFlag = None,
    algorithm: offline.AlgorithmFlag = None,
    config: Config = None,
    warmup: _Warmup = "0.2",
    sweep: _Sweep = None,
    as_json: offline.JsonFlag = False,
    per_object: _PerObject = None,
    report: _Report = None,
    workload: _Pattern = None,
    requests: _Requests = None,
    objects: offline.ObjectsFlag = None,
    exponent: offline.ExponentFlag = None,
    rate: offline.RateFlag = None,
    object_size: offline.ObjectSizeFlag = None,
    seed: _Seed = None,
) -> None:
    """Replay a log or a generated workload through the controller, beside true LRU and FIFO."""
    # These load numpy, which `serve` must not pay for.
    from tenure.simulation.study import capacities_around, run_study
    from tenure.simulation.traffic import generated, logged
    from tenure.simulation.workloads import Pattern, Workload

    flags = {"capacity": capacity, "headroom": headroom, "utility": utility, "algorithm": algorithm}
    settings = offline.load(config, flags)
    if (trace is None) == (workload is None):
        raise StartupError("give either a trace (a file, or - for standard input) or --workload")
    if workload not in (None, *Pattern):
        raise StartupError(f"--workload: {workload!r} is not one of {_PATTERNS}")
    shape = {"objects": objects, "exponent": exponent, "rate": rate, "size": object_size}
    fields = offline.workload_fields(trace, requests=requests, seed=seed, **shape)
    warmup_share = offline.parsed("--warmup", warmup, _warmup_share)
    own = settings.cache.capacity
    others = None
    if sweep not in (None, "auto"):
        others = offline.parsed("--sweep", sweep or "", partial(_capacities, own))
    _check_outputs([per_object, report], [trace, config])

    with offline.progress_bars() as progress, ExitStack() as stack:
        if trace is None:
            traffic = generated(Workload(Pattern(workload or ""), **fields), settings)
        else:
            on_read = offline.reading_stage(progress, trace)
            traffic = stack.enter_context(logged(trace, settings, on_read))
        if others is None and (sweep or report):
            others = capacities_around(own, traffic)
        stage = partial(offline.stage, progress)
        study = run_study(settings, traffic, warmup_share, others, per_object is not None, stage)
    _present(study, as_json)
    _write_files(study, per_object, report)


def _warmup_share(text: str) -> float:
    if (share := parse_ratio(text)) >= 1:
        raise ValueError(f"{text!r} leaves nothing to count; write a share below 1, such as 0.2")
    return share


def _capacities(own: Capacity, text: str) -> list[int]:
    capacities = [Capacity.parse(part) for part in text.split(",")]
    if any(each.in_objects != own.in_objects for each in capacities):
        raise ValueError(f"every size must be in the same unit as the capacity, which is {own}")
    return [each.amount for each in capacities]


def _check_outputs(outputs: list[Path | None], inputs: list[Path | None]) -> None:
    """Check the output paths before the replay, which may take long."""
    taken = {os.path.realpath(path) for path in inputs if path}
    for path in filter(None, outputs):
        if os.path.realpath(path) in taken:
            raise StartupError(f"{path}: this file is named twice, and would be overwritten")
        taken.add(os.path.realpath(path))
        with _writing(path):
            if path.is_dir():
                raise StartupError(f"{path}: this is a folder; name a file")
            if not os.access(path if path.exists() else path.parent, os.W_OK):
                raise StartupError(f"{path}: its folder does not exist, or it cannot be written")


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StartupError(f"{path}: {error.strerror}") from None


def _present(study: "Study", as_json: bool) -> None:
    from tenure.simulation import summary

    offline.warn([*study.traffic.explain_skipped(), *study.cautions()])
    if as_json:
        offline.print_json(study.as_json())
        return
    offline.print_facts(summary.facts(study))
    policies, publishers = summary.policies(study), summary.publishers(study)
    offline.print_table(policies.heading, policies.rows)
    if len(publishers.rows) > 1:
        offline.print_table(publishers.heading, publishers.rows[:_MOST_PUBLISHERS])
    if len(publishers.rows) > _MOST_PUBLISHERS:
        print(f"and {len(publishers.rows) - _MOST_PUBLISHERS:,} more, which --json lists")
    if study.sweep:
        sweep = summary.sweep(study)
        offline.print_table(sweep.heading, sweep.rows)


def _write_files(study: "Study", per_object: Path | None, report: Path | None) -> None:
    if per_object:
        with (
            _writing(per_object),
            per_object.open("w", encoding="utf-8", errors="surrogateescape") as file,
        ):
            _write_per_object(study, file)
    if report:
        from tenure.simulation.report import report_page

        page = report_page(study)
        with _writing(report):
            report.write_text(page, encoding="utf-8")


def _write_per_object(study: "Study", file: TextIO) -> None:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(("key", "requests", "hits"))
    busiest_first = sorted(study.result.per_object.items(), key=lambda item: -item[1][0])
    writer.writerows((key, *counts) for key, counts in busiest_first)
