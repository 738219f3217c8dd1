"""Times and numbers as servers, people and spreadsheets spell them."""

import math
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime

from dateutil import parser as date_parser

from tenure.simulation.traces.fields import map_distinct
from tenure.simulation.traces.problems import AmbiguousTimeError

UNKNOWN_SIZE = -1
BAD_SIZE = -2
MAX_SIZE = 2**44

_ABSENT = frozenset({"", "-", "null", "none", "nan", "na", "n/a", "\\n"})
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_LOG_TIME = re.compile(r"\[?(\d\d)/([A-Za-z]{3})/(\d{4})[: ](\d\d:\d\d:[\d.]+) ?([+-][\d:]+)?\]?")
_NUMERIC_DATE = re.compile(r"\s*(\d\d?)([/.-])(\d\d?)\2\d{2,4}\b")
_DATE_AND_TIME = re.compile(r"(?=.{8,60}$)(?=.*\d:\d\d).*(?:\d{4}|\d[/.-]\d\d?[/.-]\d).*")
_GROUP_SPACE = re.compile(r"(?<=\d)[ '\u2019\udca0](?=\d{3})")
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:([.,])\d{3})(?:\1\d{3})*")
_WITH_FRACTION = re.compile(r"[\d.,]*([.,])\d+(?:[eE][+-]?\d+)?")
_DOUBTFUL_COMMA = re.compile(r"\s*[1-9]\d{0,2},\d{3}\s*")
_OTHER_MARK = {".": ",", ",": "."}


@dataclass(frozen=True)
class Spelling:
    """How one file writes its numbers and dates. None where its first lines do not tell."""

    decimal_mark: str | None = None
    day_first: bool | None = None

    @classmethod
    def learn(cls, times: Sequence[str], sizes: Sequence[str]) -> "Spelling":
        marks = {_decimal_mark(time.strip(), whole=False) for time in times} - {None}
        marks = marks or {_decimal_mark(size.strip(), whole=True) for size in sizes} - {None}
        orders = {_day_first(time) for time in times} - {None}
        return cls(
            marks.pop() if len(marks) == 1 else None, orders.pop() if len(orders) == 1 else None
        )

    def time(self, text: str) -> float:
        """Seconds, or NaN if it is unreadable."""
        try:
            if ":" in text:
                moment = _moment(text, self.day_first)
                return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
            if self.decimal_mark is None and _DOUBTFUL_COMMA.fullmatch(text):
                raise AmbiguousTimeError(text, "the comma could mark thousands or a fraction")
            return self._number(text)
        except (ValueError, OverflowError):
            return math.nan

    def sizes(self, column: Sequence[str]) -> list[int]:
        """Bytes, UNKNOWN_SIZE or BAD_SIZE."""
        with suppress(ValueError):
            sizes = list(map(int, column))
            if min(sizes) >= 0 and max(sizes) <= MAX_SIZE:
                return sizes
        return map_distinct(self._size, column)

    def _size(self, text: str) -> int:
        try:
            size = int(text) if text.isdecimal() else round(self._number(text, whole=True))
        except (ValueError, OverflowError):
            return UNKNOWN_SIZE if text.strip().lower() in _ABSENT else BAD_SIZE
        return size if 0 <= size <= MAX_SIZE else BAD_SIZE

    def duration(self, text: str) -> float:
        """Seconds, or 0 if not known. nginx lists a time for each origin that it tried."""
        try:
            seconds = float(text.rpartition(" ")[2].replace(",", "."))
        except ValueError:
            return 0.0
        return seconds if 0 < seconds < 1e6 else 0.0

    def _number(self, text: str, whole: bool = False) -> float:
        text = _GROUP_SPACE.sub("", unicodedata.normalize("NFKC", text).strip())
        mark = _decimal_mark(text, whole) or self.decimal_mark or "."
        return float(text.replace(_OTHER_MARK[mark], "").replace(mark, "."))


def _decimal_mark(text: str, whole: bool) -> str | None:
    """The decimal mark that this number proves, if any. A size has no fraction but zero."""
    if grouped := _GROUPED.fullmatch(text):
        separator = grouped[1]
        certain = text.count(separator) > 1 or (whole and not text.endswith(".000"))
        return _OTHER_MARK[separator] if certain else None
    fraction = _WITH_FRACTION.fullmatch(text) if len(text) < 64 else None
    return fraction[1] if fraction else None


def _day_first(text: str) -> bool | None:
    date = _NUMERIC_DATE.match(text)
    if date is None:
        return None
    if date[2] == "." or int(date[1]) > 12:
        return True
    return False if int(date[3]) > 12 else None


def _moment(text: str, day_first: bool | None) -> datetime:
    if logged := _LOG_TIME.fullmatch(text.strip()):
        day, month, year, clock, zone = logged.groups("")
        text = f"{year}-{_MONTHS.index(month.lower()) + 1:02}-{day}T{clock}{zone}"
    try:
        return datetime.fromisoformat(text.strip())
    except ValueError:
        # The general parser would make a date out of nearly anything.
        if not _DATE_AND_TIME.fullmatch(text):
            raise
    numeric = _NUMERIC_DATE.match(text) is not None
    if numeric and day_first is None:
        raise AmbiguousTimeError(text, "either the day or the month could be first")
    return date_parser.parse(text, dayfirst=numeric and bool(day_first))
