"""Tells a trace's format from its first lines."""

import re
from collections.abc import Sequence

from tenure.simulation.traces.common_log import common_log
from tenure.simulation.traces.fields import Layout
from tenure.simulation.traces.json_log import json_log
from tenure.simulation.traces.problems import TraceError, excerpt
from tenure.simulation.traces.table import table_with_header, table_without_header

BLANK = re.compile(r'[\s,;|"\x1a]*')

_HEADER_SEARCH = 50
_JSON_DOCUMENT = re.compile(r"\s*(\[\s*(\{.*)?|\{\s*)")


def detect(sample: Sequence[str]) -> Layout:
    first = next((line for line in sample if not BLANK.fullmatch(line)), None)
    if first is None:
        raise TraceError("it is empty")
    # A container's output mixes its access log with other messages, which may be JSON.
    layout = common_log([line for line in sample if not line.lstrip().startswith("{")])
    layout = layout or json_log(sample)
    if layout is None and _JSON_DOCUMENT.fullmatch(first):
        raise TraceError("this is one JSON document: write one object a line (jq -c '.[]')")
    layout = layout or table_with_header(sample[:_HEADER_SEARCH]) or table_without_header(sample)
    if layout is None:
        raise TraceError(
            "this is not time,key,size CSV, a Common or Combined log, or JSON lines. "
            f"It starts: {excerpt(first)}"
        )
    return layout
