"""Mistakes that an operator can correct. The command line prints them without a traceback."""

from collections.abc import Iterable
from dataclasses import dataclass


class StartupError(Exception):
    """Tenure cannot start. The message names the cause and what to do about it."""


@dataclass(frozen=True, slots=True)
class Mistake:
    source: str
    """The file, variable or flag that has the mistake."""
    line: int | None
    key: str
    problem: str
    suggestion: str = ""

    def __str__(self) -> str:
        place = f"{self.source}:{self.line}" if self.line else self.source
        text = ": ".join(part for part in (place, self.key, self.problem) if part)
        return f"{text}\n  {self.suggestion}" if self.suggestion else text


class ConfigError(StartupError):
    def __init__(self, mistakes: Iterable[Mistake]) -> None:
        self.mistakes = tuple(mistakes)
        super().__init__("\n".join(map(str, self.mistakes)))
