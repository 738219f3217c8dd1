"""The distinct objects of a trace: the only part of it that is kept in memory."""

import re
import unicodedata
from collections.abc import Callable
from functools import lru_cache

from tenure.simulation.traces.problems import Reason, SkippedLineError, printable
from tenure.simulation.traces.values import UNKNOWN_SIZE

MAX_PUBLISHERS = 10_000

Identify = Callable[[str, str, str], tuple[str, str]]
"""From a line's publisher, host and target to the publisher and target that are cached."""

_ABSOLUTE_URL = re.compile(r"(https?://([^/?#]*))(.*)", re.IGNORECASE)
_PORT = re.compile(r":\d+$")


def identify_as_logged(publisher: str, host: str, target: str) -> tuple[str, str]:
    return publisher or host or "default", target


class Catalogue:
    """Numbers objects from 0. Each list has one entry an object."""

    def __init__(self, identify: Identify) -> None:
        self.keys: list[str] = []
        self.publishers: list[str] = []
        self.sizes: list[int] = []  # Each is the latest size that was logged.
        self.origin_seconds: list[float] = []  # Each is the latest, or 0 if none was logged.
        self._identify = identify
        self._numbers: dict[str, int] = {}
        self._names: dict[str, str] = {}

    def add(self, publisher: str, host: str, key: str) -> int:
        """The number of the object that a new spelling stands for."""
        target = key.strip()
        if not target:
            raise SkippedLineError(Reason.NO_KEY)
        if url := _ABSOLUTE_URL.fullmatch(target):
            site, name, target = url[1], _host_name(url[2]), url[3]
        else:
            site = name = _host_name(host.strip()) if host else ""
        publisher = "" if publisher == "-" else publisher.strip()
        publisher, target = self._identify(publisher, name, target)
        return self._number(self._publisher(publisher), site + target)

    def _publisher(self, name: str) -> str:
        folded = fold(name)
        if folded not in self._names:
            # A log's hosts are whatever its clients sent.
            if len(self._names) >= MAX_PUBLISHERS:
                return "other"
            self._names[folded] = printable(name)
        return self._names[folded]

    def _number(self, publisher: str, key: str) -> int:
        # Publishers never share an object, so a key that another has is given a prefix.
        while (number := self._numbers.get(key)) is not None:
            if self.publishers[number] == publisher:
                return number
            key = f"{publisher}:{key}"
        number = self._numbers[key] = len(self.keys)
        self.keys.append(key)
        self.publishers.append(publisher)
        self.sizes.append(UNKNOWN_SIZE)
        self.origin_seconds.append(0.0)
        return number


def _host_name(authority: str) -> str:
    return "" if authority in ("-", "_") else _PORT.sub("", authority).lower().removesuffix(".")


@lru_cache(maxsize=1024)
def fold(name: str) -> str:
    """Normalise a publisher's name, so that small differences in typing do not matter."""
    return unicodedata.normalize("NFKC", name).casefold().strip()
