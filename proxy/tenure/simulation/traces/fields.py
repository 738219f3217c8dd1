"""The fields of a request, and the names that tables and JSON logs give them."""

import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from tenure.simulation.traces.problems import Reason

Columns = dict[str, Sequence[str]]
"""For each role that a file has, one text a line."""
Rejected = dict[int, Reason]
"""Why lines are left out, by their place in the block. Their cells in the columns mean nothing."""

Cell = TypeVar("Cell", bound=Hashable)
Value = TypeVar("Value")

# Names are in lower case without punctuation, and the most trusted one comes first.
_NAMES = {
    "time": "msec time timestamp ts timeiso8601 timelocal datetime starttime eventtime "
    "unixtime epoch seconds t timems timestampms date",
    "date": "date",
    "publisher": "publisher tenant",
    "host": "host httphost vhost servername domain site",
    "key": "key cachekey requesturi target url uri path requestpath requesturl objectid objid "
    "object obj item file id",
    "query": "args querystring query",
    "request": "request requestline",
    "size": "size sizebytes objectsize objsize bodybytessent bodybytes bytes responsesize "
    "responsebytes bytessent contentlength length",
    "method": "method requestmethod httpmethod",
    "status": "status statuscode responsecode httpstatus responsestatus",
    "origin": "originseconds origintime upstreamresponsetime duration",
    "result": "result",
}
_WITHOUT_QUERY = frozenset({"uri", "path", "requestpath"})
_NOISE = re.compile(r"[(\[](?:s|secs?|seconds|utc|b|bytes)[)\]]|[^a-z0-9]")


@dataclass(frozen=True)
class Layout:
    """How to take one file's lines apart."""

    name: str
    split: Callable[[Sequence[str]], tuple[Columns, Rejected]]
    header_lines: int = 0
    time_unit: float = 1.0


def find_roles(names: Iterable[str]) -> dict[str, str]:
    """Maps each role that some name plays to that name."""
    spellings: dict[str, str] = {}
    for name in names:
        spellings.setdefault(_plain(name), name)
    roles = {}
    for role, candidates in _NAMES.items():
        if found := next((word for word in candidates.split() if word in spellings), None):
            roles[role] = spellings[found]
    if _plain(roles.get("time", "")) != "time":
        roles.pop("date", None)
    if "logname" in spellings or "ident" in spellings:
        roles.pop("host", None)  # in Common's own terms, the host is the client
    # A path alone would merge objects that differ in their query; a row number would split them.
    key = _plain(roles.get("key", ""))
    if "request" in roles and (key in _WITHOUT_QUERY or key == "id"):
        del roles["key"]
    if "key" in roles:
        roles.pop("request", None)
    if "request" in roles or key not in _WITHOUT_QUERY:
        roles.pop("query", None)
    return roles


def time_unit(name: str) -> float:
    return 1e-3 if _plain(name).endswith("ms") else 1.0


def map_distinct(convert: Callable[[Cell], Value], column: Sequence[Cell]) -> list[Value]:
    """Like map, but converts each distinct cell once. Logs repeat themselves a great deal."""
    values = {cell: convert(cell) for cell in set(column)}
    return list(map(values.__getitem__, column))


def join_parts(columns: Columns) -> Columns:
    """Turns a request line, a separate query and a separate date into method, key and time."""
    if "request" in columns:
        pairs = map_distinct(_split_request_line, columns.pop("request"))
        methods, columns["key"] = zip(*pairs, strict=True)
        columns.setdefault("method", methods)
    if "query" in columns:
        columns["key"] = list(map(_with_query, columns["key"], columns.pop("query")))
    if "date" in columns:
        columns["time"] = list(map(_with_date, columns["time"], columns.pop("date")))
    return columns


def _split_request_line(line: str) -> tuple[str, str]:
    """The method and the target. Old clients left out the version, and sent spaces."""
    method, space, rest = line.strip().partition(" ")
    if not space:
        return "", "" if method == "-" else method
    target, space, _ = rest.rpartition(" HTTP/")
    return method, target if space else rest


def _with_query(path: str, query: str) -> str:
    return path if query in ("", "-") or "?" in path else f"{path}?{query.removeprefix('?')}"


def _with_date(time: str, date: str) -> str:
    return f"{date.strip()} {time.strip()}" if 0 < time.strip().find(":") <= 2 else time


def _plain(name: str) -> str:
    return _NOISE.sub("", name.lower())
