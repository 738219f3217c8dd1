"""The demo's figures as a live table on a terminal, and as plain lines anywhere else."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table

from tenure.config.settings import Settings
from tenure.config.units import format_size
from tenure.demo.figures import WINDOW, Figures

_BAR_WIDTH = 8  # This is what is left of 80 columns.


@contextmanager
def display(settings: Settings, console: Console) -> Iterator[Callable[[Figures], None]]:
    if not console.is_terminal or console.is_dumb_terminal:
        yield lambda figures: print(as_line(figures, settings), file=console.file, flush=True)
        return
    with Live(console=console, auto_refresh=False) as live:
        yield lambda figures: live.update(as_table(figures, settings), refresh=True)


def as_line(figures: Figures, settings: Settings) -> str:
    publishers = (
        f"{each.name} hit ratio {_percent(each.hit_ratio)} share {_percent(each.share)}"
        for each in figures.publishers
    )
    return " | ".join([_summary(figures, settings), *publishers])


def as_table(figures: Figures, settings: Settings) -> Table:
    table = Table(
        title=_summary(figures, settings),
        caption=f"Rate and hit ratio are over the last {WINDOW:g} s. Ctrl-C stops.",
        title_justify="left",
        title_style="bold",
        caption_justify="left",
        box=box.SIMPLE_HEAD,
        pad_edge=False,
        collapse_padding=True,
    )
    table.add_column("Publisher")
    table.add_column("Class", no_wrap=True)
    for heading in ("Req/s", "Hit ratio", "Objects", "Share"):
        table.add_column(heading, justify="right", no_wrap=True)
    table.add_column(width=_BAR_WIDTH)
    for each in figures.publishers:
        table.add_row(
            each.name,
            _describe_class(settings, each.name),
            f"{each.rate:,.0f}",
            _percent(each.hit_ratio),
            f"{each.objects:,}",
            _percent(each.share),
            ProgressBar(total=1, completed=each.share, width=_BAR_WIDTH, complete_style="cyan"),
        )
    return table


def _summary(figures: Figures, settings: Settings) -> str:
    occupancy = f"{format_size(figures.occupancy)} of {settings.cache.capacity}"
    return f"{figures.elapsed:.0f} s  α {figures.alpha:.3g}  occupancy {occupancy}"


def _describe_class(settings: Settings, publisher: str) -> str:
    name = settings.publishers[publisher].class_name
    if defined := settings.classes.get(name):
        return f"{name}: {defined.utility or settings.cache.utility} ×{defined.weight:g}"
    return f"{name}: {settings.cache.utility}"


def _percent(ratio: float | None) -> str:
    return "-" if ratio is None else f"{ratio:.1%}"
