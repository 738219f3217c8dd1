"""Reads a target's query as origins may, and matches it against `name` and `name=value` globs."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from urllib.parse import unquote_to_bytes

Parameters = Sequence[tuple[bytes, bytes]]
"""Decoded names and values."""

MOST_PARAMETERS = 256
"""A longer query is not worth reading in every way. It is taken to be in doubt."""

_SEPARATORS = re.compile(rb"[&;]")
_AS_PHP_READS = bytes.maketrans(b". [", b"___")


@dataclass(frozen=True, slots=True)
class QueryPattern:
    """Matches parameters against entries such as `preview` and `action=edit`."""

    whole: re.Pattern[bytes]
    """It matches a name and a value with a zero byte between them."""
    words: re.Pattern[bytes]
    """It finds a run of letters from each entry. Every reading leaves such a run as it is."""

    def matches(self, parameters: Parameters) -> bool:
        return any(self.whole.match(b"%b\0%b" % parameter) for parameter in parameters)

    def may_match(self, target: bytes) -> bool:
        """A quick check, which is False only if no reading of the target's query matches."""
        query = target.partition(b"?")[2]
        return self.words.search(unquote_to_bytes(query) if b"%" in query else query) is not None


def is_too_long(target: bytes) -> bool:
    return target.count(b"&") + target.count(b";") >= MOST_PARAMETERS


def query_readings(target: bytes) -> list[Parameters]:
    """Return the plain reading of the query, and then each other one that an origin may have."""
    query = target.partition(b"?")[2]
    plain = _decoded(query.split(b"&"))
    readings: list[Parameters] = [plain]
    if b";" in query:
        readings.append(_decoded(_SEPARATORS.split(query)))
    for reading in readings[:]:
        as_php = [(_php_name(name), value) for name, value in reading]
        if as_php != reading:
            # Both names count, or a rule for `filter[]` or `a.b` would always be in doubt.
            readings.append([*reading, *as_php])
        # Of a repeated name, some origins take the last value and others the first.
        if len(last := dict(as_php)) < len(as_php):
            for chosen in (last, dict(reversed(as_php))):
                pairs = zip(reading, as_php, strict=True)
                readings.append([each for each, (name, value) in pairs if chosen[name] == value])
    return readings


def _decoded(parameters: list[bytes]) -> Parameters:
    pairs = (each.replace(b"+", b" ").partition(b"=") for each in parameters if each)
    return [(unquote_to_bytes(name), unquote_to_bytes(value)) for name, _, value in pairs]


def _php_name(name: bytes) -> bytes:
    if name.isalnum():
        return name
    start, bracket, rest = name.partition(b"\0")[0].lstrip(b" ").partition(b"[")
    return (start if b"]" in rest else start + bracket + rest).translate(_AS_PHP_READS)
