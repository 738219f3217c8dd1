"""The report's charts, each as an SVG document."""

import io
import warnings
from collections.abc import Callable, Sequence

import matplotlib as mpl
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator, PercentFormatter

from tenure.simulation.baselines import Misses
from tenure.simulation.study import Study
from tenure.simulation.wording import space, time_unit

Draw = Callable[[Axes, Study], None]

# Okabe and Ito's colours, which stay apart for colour-blind readers.
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442")
_GREY = "#9aa3ad"
_INK = "#39424e"
_MOST_TICKS = 9
_LONGEST_NAME = 22


def render(draw: Draw, study: Study) -> bytes:
    with mpl.rc_context(), warnings.catch_warnings():
        # Text stays text, so the browser finds fonts for scripts that ours lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        mpl.rcdefaults()
        mpl.rc("svg", fonttype="none", hashsalt="tenure")
        mpl.rc("text", parse_math=False, color=_INK)
        mpl.rc("font", size=9.5)
        mpl.rc("axes", edgecolor=_GREY, labelcolor=_INK, grid=True, axisbelow=True)
        mpl.rc("axes.spines", top=False, right=False)
        mpl.rc("xtick", color=_GREY, labelcolor=_INK)
        mpl.rc("ytick", color=_GREY, labelcolor=_INK)
        mpl.rc("grid", color="#e8ebef")
        figure = Figure(figsize=(5.6, 3.4), layout="constrained")
        draw(figure.subplots(), study)
        document = io.BytesIO()
        figure.savefig(document, format="svg", metadata={"Date": None})
    return document.getvalue()


def hit_ratio(axes: Axes, study: Study) -> None:
    _against_capacity(axes, study, lambda misses: 1 - misses.miss_ratio)


def byte_hit_ratio(axes: Axes, study: Study) -> None:
    _against_capacity(axes, study, lambda misses: 1 - misses.byte_miss_ratio)


def price(axes: Axes, study: Study) -> None:
    series, mean = study.result.series, study.result.alpha_mean
    times, shading = _time_axis(axes, study)
    prices = [sample.alpha for sample in series]
    (line,) = axes.plot(times, prices, color=_COLOURS[0], linewidth=1.2)
    level = axes.axhline(mean, color=_INK, linewidth=0.9, linestyle=":")
    positive = sorted(alpha for alpha in prices if alpha > 0)
    if positive and positive[-1] > 30 * positive[len(positive) // 10]:
        axes.set_yscale("log", nonpositive="mask")
        axes.yaxis.set_minor_locator(NullLocator())
    else:
        axes.set_ylim(0, 1.1 * max(positive, default=1))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.3g}"))
    _legend(axes, [("α", line), ("mean", level), *shading])


def occupancy(axes: Axes, study: Study) -> None:
    series, capacity = study.result.series, study.settings.cache.capacity.amount
    times, shading = _time_axis(axes, study)
    held = [sample.occupancy for sample in series]
    (line,) = axes.plot(times, held, color=_COLOURS[0], linewidth=1.2)
    limit = axes.axhline(capacity, color=_COLOURS[5], linewidth=0.9)
    target = axes.axhline(study.result.target, color=_INK, linewidth=0.9, linestyle=":")
    axes.set_ylim(0, 1.06 * capacity)
    axes.set_yticks([capacity * quarter / 4 for quarter in range(5)])
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: _amount(value, study)))
    _legend(axes, [("occupancy", line), ("capacity", limit), ("target", target), *shading])


def shares(axes: Axes, study: Study) -> None:
    series, capacity = study.result.series, study.settings.cache.capacity.amount
    times, _ = _time_axis(axes, study)
    names = [name for name, _ in study.publishers()[: len(_COLOURS)]]
    layers = [[sample.publishers.get(name, 0) / capacity for sample in series] for name in names]
    if len(study.result.publishers) > len(names):
        named = map(sum, zip(*layers, strict=True))
        layers.append([s.occupancy / capacity - n for s, n in zip(series, named, strict=True)])
        names.append("the rest")
    areas = axes.stackplot(times, layers, colors=[*_COLOURS, _GREY], linewidth=0, alpha=0.9)
    axes.set_ylim(0, 1)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    _legend(axes, [(_short(name), area) for name, area in zip(names, areas, strict=True)])


def _against_capacity(axes: Axes, study: Study, ratio: Callable[[Misses], float]) -> None:
    capacities = [point.capacity for point in study.sweep]
    curves = {"Tenure": [point.misses for point in study.sweep]}
    for name in study.point.baselines:
        curves[f"true {name.upper()}"] = [point.baselines[name] for point in study.sweep]
    entries: list[tuple[str, Artist]] = []
    for index, (name, curve) in enumerate(curves.items()):
        (line,) = axes.plot(capacities, list(map(ratio, curve)), color=_COLOURS[index])
        line.set(marker="os^"[index], markersize=4, linewidth=1.2 if index else 2, zorder=9 - index)
        entries.append((name, line))
    chosen = axes.axvline(study.point.capacity, color=_INK, linewidth=0.9, linestyle=":")
    axes.set_xscale("log")
    ticks = capacities[:: 1 + (len(capacities) - 1) // _MOST_TICKS]
    axes.set_xticks(ticks, [_amount(tick, study) for tick in ticks])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.set_xlabel("capacity" if study.unit == "bytes" else "capacity (objects)")
    axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    _legend(axes, [*entries, ("this config", chosen)])


def _time_axis(axes: Axes, study: Study) -> tuple[list[float], list[tuple[str, Artist]]]:
    """The samples' times in a unit that suits them, and the legend's entry for the warm-up."""
    series = study.result.series
    start, end = series[0].time, series[-1].time
    length, name = time_unit(end - start)
    times = [(sample.time - start) / length for sample in series]
    axes.set_xlabel(f"time ({name})")
    axes.set_xlim(0, times[-1] or 1)
    warming = sum(sample.requests <= study.warmup for sample in series)
    if not warming:
        return times, []
    span = axes.axvspan(0, times[warming - 1], color=_GREY, alpha=0.18, linewidth=0, zorder=0)
    return times, [("warm-up", span)]


def _legend(axes: Axes, entries: Sequence[tuple[str, Artist]]) -> None:
    labels, handles = zip(*entries, strict=True)
    columns = 4 if max(map(len, labels)) < 13 else 2
    axes.figure.legend(handles, labels, loc="outside upper center", ncols=columns, frameon=False)


def _amount(value: float, study: Study) -> str:
    return space(value, study.unit).removesuffix(" objects")


def _short(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"
