"""CSV and its relatives: any common separator, with a header or in the standard order."""

import csv
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import repeat

from tenure.simulation.traces.fields import Columns, Layout, Rejected, find_roles, time_unit
from tenure.simulation.traces.problems import Reason, TraceError, excerpt

_SEPARATORS = (",", ";", "\t", "|", " ")
_STANDARD_ORDER = ("time", "key", "size", "publisher")
_TIME_LIKE = re.compile(
    r"\s*[-+]?\.?\d[\d.,:/ '\u00a0\u202fTZ+\-eE]{0,40}\s*"
    r"|[^;|\t]{0,30}\d:\d\d[\w\s.:+\-\]]{0,20}(?:,\d+\S{0,6})?"
)


def table_with_header(sample: Sequence[str]) -> Layout | None:
    for number, line in enumerate(sample, 1):
        for separator in _SEPARATORS:
            names = _cells(line, separator)
            roles = find_roles(names)
            if "time" not in roles or not ("key" in roles or "request" in roles):
                continue
            columns = {role: names.index(name) for role, name in roles.items()}
            split = _Table(separator, columns, len(names)).split
            # A title may hold the same words, but then no times stand under them.
            rows = [row for row in sample[number:] if row.strip()]
            if not rows or any(map(_TIME_LIKE.fullmatch, split(rows)[0]["time"])):
                return Layout("CSV", split, number, time_unit(roles["time"]))
            if separator != " ":
                raise TraceError(
                    f"line {number}: no row under this header has a time in the column "
                    f"{excerpt(roles['time'])!r}; the first is: {excerpt(rows[0])}"
                )
    return None


def table_without_header(sample: Sequence[str]) -> Layout | None:
    def widths(separator: str) -> list[int]:
        rows = (_cells(line, separator) for line in sample)
        return [len(row) if len(row) > 1 and _TIME_LIKE.fullmatch(row[0]) else 0 for row in rows]

    # Commas and spaces also stand inside numbers, so they are the last to be believed.
    fits = {candidate: sum(map(bool, widths(candidate))) for candidate in ";\t|, "}
    separator = next(each for each, rows in fits.items() if rows >= max(fits.values()) / 2)
    found = widths(separator)
    if not any(found) or fits[separator] < sum(map(bool, sample)) / 10:
        return None
    first = next(index for index, width in enumerate(found) if width)
    if first:
        _check_unknown_header(sample[first - 1], first, separator)
    columns = {role: index for index, role in enumerate(_STANDARD_ORDER[: max(found)])}
    width = max(len(columns), max(set(found) - {0}, key=found.count))
    return Layout(f"CSV ({','.join(columns)})", _Table(separator, columns, width).split)


def _check_unknown_header(line: str, number: int, separator: str) -> None:
    """Refuses to assume the standard order under a header that contradicts it."""
    names = _cells(line, separator)
    roles = find_roles(names)
    misplaced = any(
        role in roles and names.index(roles[role]) != index
        for index, role in enumerate(_STANDARD_ORDER)
    )
    if misplaced and separator != " ":
        missing = " or ".join(role for role in ("time", "key") if role not in roles)
        raise TraceError(
            f"line {number}: the header has no {missing} column: {excerpt(line)}. "
            "Name the columns time, key, size and publisher"
        )


def _cells(line: str, separator: str) -> list[str]:
    if '"' not in line:
        return line.split(None if separator == " " else separator)
    # One line at a time, so that a stray quote cannot swallow the lines after it.
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return []


@dataclass(frozen=True)
class _Table:
    separator: str
    places: Mapping[str, int]
    width: int

    def split(self, lines: Sequence[str]) -> tuple[Columns, Rejected]:
        rejected: Rejected = {}
        text = self.separator.join(lines)
        counts = set(map(str.count, lines, repeat(self.separator)))
        if counts == {self.width - 1} and '"' not in text and self.separator != " ":
            cells = text.split(self.separator)
        else:
            cells = []
            for place, line in enumerate(lines):
                row = _cells(line, self.separator)
                if len(row) != self.width and not self._fits(row):
                    rejected[place] = Reason.FIELD_COUNT
                cells += row[: self.width] + [""] * (self.width - len(row))
        return {role: cells[place :: self.width] for role, place in self.places.items()}, rejected

    def _fits(self, row: list[str]) -> bool:
        """A row may stop before its optional cells, or go on with empty ones."""
        last_needed = max(self.places.get(role, 0) for role in ("time", "key", "request", "size"))
        return len(row) > last_needed and not "".join(row[self.width :]).strip()
