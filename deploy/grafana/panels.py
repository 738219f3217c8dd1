"""Grafana's JSON for the few kinds of panel that the dashboard has."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import count
from string import ascii_uppercase
from typing import Any

Json = dict[str, Any]
Queries = Mapping[str, str]
"""PromQL by legend. Grafana calls them A, B and so on, in order."""

SOURCE = {"type": "prometheus", "uid": "${datasource}"}
_COLUMNS = 24


def override(matcher: str, options: object, properties: Json) -> Json:
    return {
        "matcher": {"id": matcher, "options": options},
        "properties": [{"id": key, "value": value} for key, value in properties.items()],
    }


def coloured(name: str, colour: str) -> Json:
    return override("byName", name, {"color": {"mode": "fixed", "fixedColor": colour}})


def dashed(query: str) -> Json:
    style = {"custom.lineStyle": {"fill": "dash", "dash": [10, 10]}, "custom.fillOpacity": 0}
    return override("byFrameRefID", query, style)


def words(*states: tuple[str, str]) -> list[Json]:
    """The text and colour for 0, for 1, and so on."""
    options = {
        str(value): {"text": text, "color": colour, "index": value}
        for value, (text, colour) in enumerate(states)
    }
    return [{"type": "value", "options": options}]


UNLISTED_ZEROS = override(
    "byValue",
    {"reducer": "allIsZero", "op": "gte", "value": 0},
    {"custom.hideFrom": {"legend": True, "tooltip": True, "viz": False}},
)


def stat(title: str, about: str, query: str, unit: str, *, alarming: bool = False) -> Json:
    """The value now. An `alarming` one is green at 0, and otherwise red."""
    steps: list[Json] = [{"color": "green" if alarming else "text", "value": None}]
    steps += [{"color": "red", "value": 1e-6}] * alarming
    defaults = {
        "unit": unit,
        "color": {"mode": "thresholds"},
        "thresholds": {"mode": "absolute", "steps": steps},
    }
    options = {
        "reduceOptions": {"calcs": ["lastNotNull"], "values": False},
        "colorMode": "background" if alarming else "value",
        "graphMode": "none",
        "textMode": "value",
    }
    return _panel("stat", title, about, _targets({title: query}, instant=True), defaults, options)


def graph(
    title: str,
    about: str,
    queries: Queries,
    unit: str,
    *overrides: Json,
    stacked: bool = False,
    logarithmic: bool = False,
) -> Json:
    custom = {
        "drawStyle": "line",
        "lineWidth": 1 if stacked else 2,
        "fillOpacity": 50 if stacked else 0,
        "showPoints": "never",
        "stacking": {"mode": "normal" if stacked else "none", "group": "A"},
        "scaleDistribution": {"type": "log", "log": 10} if logarithmic else {"type": "linear"},
    }
    # By name, so that a publisher has one colour in every panel.
    by_name = list(queries) == ["{{publisher}}"]
    colour = {"mode": "palette-classic-by-name" if by_name else "palette-classic"}
    defaults: Json = {"unit": unit, "color": colour, "custom": custom}
    defaults |= {} if logarithmic else {"min": 0}
    options = {
        "legend": {"showLegend": True, "displayMode": "list", "placement": "bottom", "calcs": []},
        "tooltip": {"mode": "multi", "sort": "desc"},
    }
    return _panel("timeseries", title, about, _targets(queries), defaults, options, overrides)


def timeline(title: str, about: str, queries: Queries, mappings: list[Json]) -> Json:
    defaults = {
        "mappings": mappings,
        "color": {"mode": "fixed", "fixedColor": "gray"},
        "custom": {"fillOpacity": 70, "lineWidth": 0},
    }
    options = {
        "mergeValues": True,
        "showValue": "auto",
        "rowHeight": 0.8,
        "legend": {"showLegend": False, "displayMode": "list", "placement": "bottom", "calcs": []},
        "tooltip": {"mode": "single", "sort": "none"},
    }
    return _panel("state-timeline", title, about, _targets(queries), defaults, options)


def heatmap(title: str, about: str, buckets: str, unit: str) -> Json:
    options = {
        "calculate": False,
        "cellGap": 1,
        "color": {"mode": "scheme", "scheme": "Blues", "exponent": 0.5, "steps": 64},
        "filterValues": {"le": 1e-9},
        "legend": {"show": True},
        "rowsFrame": {"layout": "auto"},
        "yAxis": {"axisPlacement": "left", "unit": unit},
    }
    targets = _targets({"{{le}}": buckets}, form="heatmap")
    return _panel("heatmap", title, about, targets, {}, options) | {"maxDataPoints": 120}


def table(title: str, about: str, columns: Queries, unit: str, *overrides: Json) -> Json:
    """A column for each query, and a row for each set of labels."""
    targets = _targets(columns, instant=True, form="table")
    names = {f"Value #{each['refId']}": each["legendFormat"] for each in targets}
    tidy = {"excludeByName": {"Time": True}, "renameByName": names}
    panel = _panel("table", title, about, targets, {"unit": unit}, {"showHeader": True}, overrides)
    return panel | {
        "transformations": [{"id": "merge", "options": {}}, {"id": "organize", "options": tidy}]
    }


def lay_out(sections: Mapping[str, Sequence[Sequence[Json]]]) -> Iterator[Json]:
    """Put each section's lines under its heading. The panels of a line share the width."""
    ids, top = count(1), 0
    for title, lines in sections.items():
        heading = {"type": "row", "title": title, "collapsed": False, "panels": []}
        for line in [[heading], *lines]:
            width, height = _COLUMNS // len(line), {"row": 1, "stat": 4}.get(line[0]["type"], 8)
            for index, panel in enumerate(line):
                place = {"x": index * width, "y": top, "w": width, "h": height}
                yield {"id": next(ids), **panel, "gridPos": place}
            top += height


def _targets(queries: Queries, *, instant: bool = False, form: str = "time_series") -> list[Json]:
    return [
        {
            "refId": letter,
            "datasource": SOURCE,
            "expr": query,
            "legendFormat": legend,
            "format": form,
            "instant": instant,
            "range": not instant,
        }
        for letter, (legend, query) in zip(ascii_uppercase, queries.items(), strict=False)
    ]


def _panel(
    kind: str,
    title: str,
    about: str,
    targets: list[Json],
    defaults: Json,
    options: Json,
    overrides: Iterable[Json] = (),
) -> Json:
    return {
        "type": kind,
        "title": title,
        "description": about,
        "datasource": SOURCE,
        "targets": targets,
        "fieldConfig": {"defaults": defaults, "overrides": list(overrides)},
        "options": options,
    }
