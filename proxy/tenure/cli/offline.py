"""What `simulate` and `solve` share: flags, the progress bar and the way they print."""

import io
import json
import math
import os
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer
from rich import box
from rich.console import Console
from rich.progress import Progress, TaskID
from rich.table import Table

from tenure.config.errors import StartupError
from tenure.config.loading import load_settings
from tenure.config.overrides import unknown_variables
from tenure.config.settings import Settings
from tenure.config.units import parse_size

MOST_OBJECTS = 20_000_000
_OBJECT_SIZE = "100KiB"
_WORKLOAD = "Generated workload"

Value = TypeVar("Value")


def text_option(metavar: str, help: str, default: str | bool, panel: str | None = None) -> Any:
    return typer.Option(metavar=metavar, help=help, show_default=default, rich_help_panel=panel)


def workload_option(metavar: str, help: str, default: str | bool) -> Any:
    return text_option(metavar, help, default, _WORKLOAD)


TracePath = Annotated[
    Path | None,
    typer.Argument(
        metavar="TRACE",
        help="CSV, a Common or Combined log, or JSON lines; plain or compressed. - is stdin.",
        readable=False,
    ),
]
CapacityFlag = Annotated[
    str | None, text_option("SIZE", "The hard limit: 512MiB, or 1000objects.", "256MiB")
]
HeadroomFlag = Annotated[
    str | None, text_option("X", "The controller aims at capacity / (1 + X).", "0.02")
]
UtilityFlag = Annotated[str | None, text_option("NAME", "The default utility.", "frecency")]
AlgorithmFlag = Annotated[str | None, text_option("NAME", "dual, primal or primal-dual.", "dual")]
JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
ObjectsFlag = Annotated[str | None, workload_option("N", "Distinct objects.", "10000")]
ExponentFlag = Annotated[str | None, workload_option("S", "The Zipf exponent.", "0.8")]
RateFlag = Annotated[str | None, workload_option("R", "Mean requests a second.", "1")]
ObjectSizeFlag = Annotated[
    str | None, workload_option("SIZE", "Every object's size.", _OBJECT_SIZE)
]


def load(config: Path | None, flags: Mapping[str, object]) -> Settings:
    for warning in unknown_variables(os.environ):
        print(warning, file=sys.stderr)
    return load_settings(config, flags, serving=False)


def parsed(flag: str, text: str, parse: Callable[[str], Value]) -> Value:
    try:
        return parse(text)
    except ValueError as error:
        raise StartupError(f"{flag}: {error}") from None


def _number(least: float, most: float, whole: bool = False) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            number = float(text)
        except ValueError:
            number = math.nan
        if not least <= number <= most or (whole and number % 1):
            kind = "whole number" if whole else "number"
            raise ValueError(f"{text!r} is not a {kind} from {least:,} to {most:,}")
        return int(number) if whole else number

    return parse


def _object_size(text: str) -> int:
    if size := parse_size(text):
        return size
    raise ValueError("the size must be above zero")


_WORKLOAD_FLAGS: dict[str, tuple[str, Callable[[str], float]]] = {
    "objects": ("--objects", _number(1, MOST_OBJECTS, whole=True)),
    "exponent": ("--exponent", _number(0, 10)),
    "rate": ("--rate", _number(1e-6, 10**9)),
    "size": ("--object-size", _object_size),
    "requests": ("--requests", _number(1, 10**12, whole=True)),
    "seed": ("--seed", _number(0, 2**32, whole=True)),
}


def workload_fields(trace: Path | None, **flags: str | None) -> dict[str, Any]:
    """The fields of a `Workload`, from its flags."""
    given = {name: text for name, text in flags.items() if text is not None}
    if trace is not None and given:
        flag, _ = _WORKLOAD_FLAGS[next(iter(given))]
        raise StartupError(f"{flag} describes a generated workload; leave out it or the trace")
    return {
        name: parsed(_WORKLOAD_FLAGS[name][0], text, _WORKLOAD_FLAGS[name][1])
        for name, text in {"size": _OBJECT_SIZE, **given}.items()
    }


def progress_bars() -> Progress:
    """Show progress on standard error, but only if that is a terminal."""
    return Progress(
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        disable=not sys.stderr.isatty(),
    )


def stage(progress: Progress, title: str, total: int | None) -> Callable[[int], None]:
    task: TaskID = progress.add_task(title, total=total)
    return lambda amount: progress.advance(task, amount)


def reading_stage(progress: Progress, trace: Path) -> Callable[[int], None]:
    try:
        size = trace.stat().st_size or None
    except OSError:
        size = None
    return stage(progress, "Reading", size)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)


def print_json(document: Mapping[str, Any]) -> None:
    print(json.dumps(document, indent=2))


def print_facts(facts: Iterable[tuple[str, str]]) -> None:
    for name, value in facts:
        _console().print(f"{name:<21}{value}", soft_wrap=True)


def print_table(heading: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, title in enumerate(heading):
        table.add_column(title, justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*row)
    _console().print("", table)


def _console() -> Console:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # A legacy locale has no α.
    # Names come from logs, and must never be read as markup.
    return Console(markup=False, emoji=False, highlight=False)
