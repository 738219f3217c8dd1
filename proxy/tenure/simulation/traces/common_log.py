"""Common and Combined logs, with or without a host field or further fields at the end."""

import re
from collections.abc import Iterable, Sequence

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
_TENURE_FIELDS = re.compile(
    r'" host=(?P<host>\S++) publisher=(?P<publisher>\S++) result=(?P<result>\S++)'
    r" duration=(?P<origin>\S++)"
)
ADDRESS = re.compile(r"\d+\.\d+\.\d+\.\d+(:\d+)?|[\da-fA-F]*:[\da-fA-F]*:[\da-fA-F:.]*")


def common_log(sample: Sequence[str]) -> Layout | None:
    if not any(map(_LINE.match, sample)):
        return None
    return Layout("Common or Combined log", _split)


def _split(lines: Sequence[str]) -> tuple[Columns, Rejected]:
    columns = _groups(_LINE, map(_LINE.match, lines))
    before = columns.pop("before")
    if not any(columns["host"]):
        columns["host"] = map_distinct(_host_before_time, before)
    if any(" publisher=" in line for line in lines):
        own = _groups(_TENURE_FIELDS, map(_TENURE_FIELDS.search, lines))
        hosts = zip(own["host"], columns["host"], strict=True)
        columns |= {**own, "host": [last or first for last, first in hosts]}
    unmatched = (place for place, time in enumerate(columns["time"]) if not time)
    return columns, dict.fromkeys(unmatched, Reason.MALFORMED)


def _groups(pattern: re.Pattern[str], matches: Iterable[re.Match[str] | None]) -> Columns:
    nothing = ("",) * pattern.groups
    rows = [match.groups("") if match else nothing for match in matches]
    return dict(zip(pattern.groupindex, zip(*rows, strict=True), strict=True))


def _host_before_time(text: str) -> str:
    """Common has client, identity and user here. A fourth field, first or second, is the site."""
    fields = text.split()
    if len(fields) < 4 or fields[2] != "-":
        return ""
    first, second = fields[0].strip('"'), fields[1].strip('"')
    if second == "-" or first.endswith(","):  # A comma means a list of forwarded addresses.
        return ""
    return second if ADDRESS.fullmatch(first) and not ADDRESS.fullmatch(second) else first
