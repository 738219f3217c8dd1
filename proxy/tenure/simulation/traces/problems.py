"""What can be wrong with a trace: the whole file, or one line of it."""

from dataclasses import dataclass
from enum import StrEnum

_EXAMPLE_LENGTH = 120


class TraceError(Exception):
    """The trace cannot be used. The message names the cause."""


class AmbiguousTimeError(TraceError):
    def __init__(self, text: str, doubt: str) -> None:
        super().__init__(
            f"in the time {excerpt(text)!r}, {doubt}. "
            "Write times as 2024-01-31T10:00:00, or as seconds with a decimal point"
        )
        self.text = text


class Reason(StrEnum):
    TITLE = "title, comment or repeated header"
    TOO_LONG = "line too long"
    MALFORMED = "not in the file's format"
    FIELD_COUNT = "wrong number of fields"
    NO_KEY = "no key or URL"
    BAD_TIME = "unreadable time"
    BAD_SIZE = "unreadable size"
    METHOD = "method is not GET"
    STATUS = "status is not 200 or 304"
    BYPASSED = "bypassed the cache"
    NO_PUBLISHER = "no publisher serves this host and path"


class SkippedLineError(Exception):
    def __init__(self, reason: Reason) -> None:
        super().__init__(reason)
        self.reason = reason


@dataclass
class Skipped:
    """All the lines left out for one reason, and the first of them."""

    reason: Reason
    lines: int
    first_line: int
    example: str

    def __str__(self) -> str:
        count, first = ("1 line", "") if self.lines == 1 else (f"{self.lines:,} lines", "first at ")
        return f"{count}: {self.reason} ({first}line {self.first_line}: {self.example})"


def excerpt(line: str) -> str:
    """A short form of a line that is safe to print: logs hold whatever clients sent."""
    text = printable(line.strip()[:_EXAMPLE_LENGTH])
    return text + "…" if len(line) > _EXAMPLE_LENGTH else text


def printable(text: str) -> str:
    text = text.encode(errors="surrogateescape").decode(errors="backslashreplace")
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)
