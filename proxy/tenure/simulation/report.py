"""A study as one HTML page that needs no other file, no script and no network."""

from base64 import b64encode
from html import escape
from importlib.resources import files
from string import Template

from tenure.simulation import charts, summary
from tenure.simulation.study import Study
from tenure.simulation.wording import space

_MOST_PUBLISHERS = 100


def report_page(study: Study) -> str:
    template = Template(files("tenure.simulation").joinpath("report.html").read_text("utf-8"))
    return template.substitute(
        name=escape(study.traffic.name),
        headlines=_headlines(study),
        facts="".join(
            f"<dt>{escape(name)}</dt><dd>{escape(value)}</dd>"
            for name, value in summary.facts(study)
        ),
        policies=_table(summary.policies(study)),
        warnings=_warnings(study),
        hit_ratio=_figure("Hit ratio against capacity", charts.hit_ratio, study),
        byte_hit_ratio=_figure("Byte hit ratio against capacity", charts.byte_hit_ratio, study),
        sweep=_table(summary.sweep(study)),
        price=_figure("Price α over time", charts.price, study),
        occupancy=_figure("Occupancy over time", charts.occupancy, study),
        shares=_figure("Share of capacity over time", charts.shares, study),
        publishers=_table(summary.publishers(study), _MOST_PUBLISHERS),
    )


def _headlines(study: Study) -> str:
    own, lru = study.point.misses, study.point.baselines["lru"]
    held, capacity = study.result.total.occupancy_mean, study.point.capacity
    change = f"{own.miss_ratio / lru.miss_ratio - 1:+.0%}" if lru.miss_ratio else "–"
    headlines = [
        ("Hit ratio", f"{1 - own.miss_ratio:.1%}", f"true LRU: {1 - lru.miss_ratio:.1%}"),
        (
            "Byte hit ratio",
            f"{1 - own.byte_miss_ratio:.1%}",
            f"true LRU: {1 - lru.byte_miss_ratio:.1%}",
        ),
        ("Requests to the origin", change.replace("-", "−"), "against true LRU"),
        ("Mean occupancy", f"{held / capacity:.1%}", f"of {space(capacity, study.unit)}"),
    ]
    return "".join(
        f"<li>{title}<strong>{figure}</strong><small>{note}</small></li>"
        for title, figure, note in headlines
    )


def _warnings(study: Study) -> str:
    warnings = [*study.traffic.explain_skipped(), *study.cautions()]
    items = "".join(f"<li>{escape(warning)}</li>" for warning in warnings)
    return f'<ul class="warnings">{items}</ul>' if items else ""


def _figure(title: str, draw: charts.Draw, study: Study) -> str:
    source = "data:image/svg+xml;base64," + b64encode(charts.render(draw, study)).decode()
    return f'<figure><figcaption>{title}</figcaption><img alt="{title}" src="{source}"></figure>'


def _table(table: summary.TextTable, most: int | None = None) -> str:
    def row(tag: str, cells: tuple[str, ...]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    shown = table.rows[:most]
    body = "".join(row("td", cells) for cells in shown)
    if left_out := len(table.rows) - len(shown):
        body += f'<tr><td colspan="{len(table.heading)}">and {left_out:,} more</td></tr>'
    return f'<div class="table"><table>{row("th", table.heading)}{body}</table></div>'
