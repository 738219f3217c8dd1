"""Common and Combined logs, with or without a host field or further fields at the end."""

import re
from collections.abc import Sequence

from tenure.simulation.traces.fields import Columns, Layout, Rejected, map_distinct
from tenure.simulation.traces.problems import Reason

# The atomic group keeps a hostile line from costing quadratic time.
_LINE = re.compile(
    r"""
    (?> (?P<before> [^\[]*+ | .*? ) \[ (?P<time> \d[^\]]{9,40}+ ) \] \s++
        (?: (?P<host> [^\s"]++ ) \s++ )? " )
    (?P<method> [^ "]*+ ) [ ]? (?P<key> [^ "]*+ | .*? ) (?: [ ]HTTP/[^ "]*+ )? "
    \s++ (?P<status> \d{3} ) \s++ (?P<size> \S++ )
    """,
    re.VERBOSE,
)
_NO_MATCH = ("",) * _LINE.groups
ADDRESS = re.compile(r"\d+\.\d+\.\d+\.\d+(:\d+)?|[\da-fA-F]*:[\da-fA-F]*:[\da-fA-F:.]*")


def common_log(sample: Sequence[str]) -> Layout | None:
    if not any(map(_LINE.match, sample)):
        return None
    return Layout("Common or Combined log", _split)


def _split(lines: Sequence[str]) -> tuple[Columns, Rejected]:
    rows = [match.groups("") if match else _NO_MATCH for match in map(_LINE.match, lines)]
    columns: Columns = dict(zip(_LINE.groupindex, zip(*rows, strict=True), strict=True))
    before = columns.pop("before")
    if not any(columns["host"]):
        columns["host"] = map_distinct(_host_before_time, before)
    return columns, {place: Reason.MALFORMED for place, row in enumerate(rows) if row is _NO_MATCH}


def _host_before_time(text: str) -> str:
    """Common has client, identity and user here. A fourth field, first or second, is the site."""
    fields = text.split()
    if len(fields) < 4 or fields[2] != "-":
        return ""
    first, second = fields[0].strip('"'), fields[1].strip('"')
    if second == "-" or first.endswith(","):  # a comma: a list of forwarded addresses
        return ""
    return second if ADDRESS.fullmatch(first) and not ADDRESS.fullmatch(second) else first
