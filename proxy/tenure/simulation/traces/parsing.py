"""Turns lines into rows, a block and a column at a time, which is faster than line by line."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import compress, islice, repeat
from typing import TypeVar

import numpy as np

from tenure.simulation.traces.catalogue import Catalogue
from tenure.simulation.traces.detection import BLANK, detect
from tenure.simulation.traces.fields import Columns, Rejected, join_parts, map_distinct
from tenure.simulation.traces.lines import MAX_LINE_LENGTH
from tenure.simulation.traces.problems import (
    AmbiguousTimeError,
    Reason,
    Skipped,
    SkippedLineError,
    TraceError,
    excerpt,
)
from tenure.simulation.traces.spool import ROW, Rows
from tenure.simulation.traces.values import BAD_SIZE, UNKNOWN_SIZE, Spelling

SAMPLE_LINES = 500

_BLOCK_LINES = 4096
_BLOCK_LENGTH = 16 * MAX_LINE_LENGTH
_LAST_TIME = 1e19
_STATUS = re.compile(r" *[0-9]{1,3}")

Number = TypeVar("Number", int, float)


class TraceParser:
    def __init__(self, sample: Sequence[str], catalogue: Catalogue) -> None:
        self.layout = detect(sample)
        self.skipped: dict[Reason, Skipped] = {}
        self._catalogue = catalogue
        self._known: dict[str, int] = {}  # objects by their spelling in the file
        header_lines = self.layout.header_lines
        self._header = sample[header_lines - 1] if header_lines else None
        columns, _ = self._split(sample)
        self._spelling = Spelling.learn(columns["time"], columns.get("size", ()))

    def blocks(self, lines: Iterator[str]) -> Iterator[Rows]:
        number = 1
        for line in islice(lines, self.layout.header_lines):
            if number < self.layout.header_lines:
                self._skip(Reason.TITLE, number, line)
            number += 1
        for block in _in_blocks(lines):
            yield self._rows(block, number)
            number += len(block)

    def _rows(self, lines: list[str], first_number: int) -> Rows:
        columns, rejected = self._split(lines)
        _reject_uncacheable(columns, rejected)
        rows: Rows = np.empty(len(lines), dtype=ROW)
        rows["line"] = np.arange(first_number, first_number + len(lines))
        rows["time"] = self._times(columns["time"], first_number)
        rows["size"] = self._sizes(columns)
        _reject(np.flatnonzero(~(abs(rows["time"]) < _LAST_TIME)), Reason.BAD_TIME, rejected)
        _reject(np.flatnonzero(rows["size"] == BAD_SIZE), Reason.BAD_SIZE, rejected)
        objects = self._objects(columns, rejected)

        kept = [True] * len(lines)
        for place, reason in sorted(rejected.items()):
            self._skip(reason, first_number + place, lines[place])
            kept[place] = False
        if rejected:
            rows, objects = np.compress(kept, rows), list(compress(objects, kept))
        rows["object"] = objects
        rows["size"] = _carry(objects, rows["size"].tolist(), self._catalogue.sizes)
        rows["origin"] = 0.0
        if "origin" in columns:
            seconds = compress(self._origin_seconds(columns), kept)
            rows["origin"] = _carry(objects, list(seconds), self._catalogue.origin_seconds)
        return rows

    def _split(self, lines: Sequence[str]) -> tuple[Columns, Rejected]:
        columns, rejected = self.layout.split(lines)
        if max(map(len, lines)) > MAX_LINE_LENGTH:
            too_long = (place for place, line in enumerate(lines) if len(line) > MAX_LINE_LENGTH)
            rejected.update(dict.fromkeys(too_long, Reason.TOO_LONG))
        return join_parts(columns), rejected

    def _times(self, column: Sequence[str], first_number: int) -> list[float]:
        if self._spelling.decimal_mark != ",":
            try:
                return list(map(float, column))
            except ValueError:
                pass
        try:
            return map_distinct(self._spelling.time, column)
        except AmbiguousTimeError as error:
            raise TraceError(f"line {first_number + column.index(error.text)}: {error}") from None

    def _sizes(self, columns: Columns) -> list[int] | int:
        if "size" not in columns:
            return UNKNOWN_SIZE
        sizes = self._spelling.sizes(columns["size"])
        if "status" not in columns:
            return sizes
        # What a 304 logs is the size of its head, if anything.
        unchanged = map_distinct(lambda status: _status(status) == 304, columns["status"])
        return [UNKNOWN_SIZE if flag else size for size, flag in zip(sizes, unchanged, strict=True)]

    def _origin_seconds(self, columns: Columns) -> list[float]:
        seconds = map_distinct(self._spelling.duration, columns["origin"])
        if "result" not in columns:
            return seconds
        # Tenure logs how long it took to answer, which is the origin's time only on a miss.
        results = zip(seconds, columns["result"], strict=True)
        return [each if result in ("miss", "") else 0.0 for each, result in results]

    def _objects(self, columns: Columns, rejected: Rejected) -> list[int]:
        """Each line's object. Only lines that are kept add to the catalogue."""
        names = [columns[role] for role in ("publisher", "host") if role in columns]
        keys = columns["key"]
        spellings = list(map("\0".join, zip(*names, keys, strict=True))) if names else keys
        known = self._known
        objects = list(map(known.get, spellings, repeat(-1)))
        absent = [""] * len(keys)
        publishers, hosts = columns.get("publisher", absent), columns.get("host", absent)
        for place in [place for place, number in enumerate(objects) if number < 0]:
            if place in rejected:
                continue
            spelling = spellings[place]
            try:
                if spelling not in known:
                    known[spelling] = self._catalogue.add(
                        publishers[place], hosts[place], keys[place]
                    )
                objects[place] = known[spelling]
            except SkippedLineError as error:
                rejected[place] = error.reason
        return objects

    def _skip(self, reason: Reason, number: int, line: str) -> None:
        if BLANK.fullmatch(line):
            return
        if line == self._header or line.startswith("#"):
            reason = Reason.TITLE
        if reason not in self.skipped:
            self.skipped[reason] = Skipped(reason, 0, number, excerpt(line))
        self.skipped[reason].lines += 1


def _in_blocks(lines: Iterator[str]) -> Iterator[list[str]]:
    """Yield blocks that are bounded both in lines and in characters."""
    block: list[str] = []
    length = 0
    while few := list(islice(lines, 64)):
        block += few
        length += sum(map(len, few))
        if len(block) >= _BLOCK_LINES or length >= _BLOCK_LENGTH:
            yield block
            block, length = [], 0
    if block:
        yield block


def _reject(places: Iterable[int], reason: Reason, rejected: Rejected) -> None:
    for place in places:
        rejected.setdefault(int(place), reason)


def _reject_uncacheable(columns: Columns, rejected: Rejected) -> None:
    for role, reason, is_unwanted in (
        ("method", Reason.METHOD, lambda text: text.strip().upper() not in ("GET", "")),
        ("status", Reason.STATUS, lambda text: _status(text) not in (200, 304, None)),
        ("result", Reason.BYPASSED, lambda text: text.strip().lower() == "bypass"),
    ):
        if role in columns:
            unwanted = map_distinct(is_unwanted, columns[role])
            _reject(compress(range(len(unwanted)), unwanted), reason, rejected)


def _status(text: str) -> int | None:
    code = _STATUS.match(text)
    return int(code[0]) if code else None


def _carry(objects: list[int], values: list[Number], latest: list[Number]) -> list[Number]:
    """Gives a line with no value (0 or less) the latest one that its object had."""
    for place, number in enumerate(objects):
        value = values[place]
        if value > 0 or value > latest[number]:
            latest[number] = value
        else:
            values[place] = latest[number]
    return values
