"""Reads a target's query as origins may, and matches it against `name` and `name=value` globs."""

import re
from collections.abc import Sequence
from urllib.parse import unquote_to_bytes

Parameters = Sequence[tuple[bytes, bytes]]
"""Decoded names and values."""

_SEPARATORS = re.compile(rb"[&;]")
_AS_PHP_READS = bytes.maketrans(b". [", b"___")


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


def has_parameter(parameters: Parameters, pattern: re.Pattern[bytes]) -> bool:
    return any(pattern.match(b"%b\0%b" % parameter) for parameter in parameters)


def parameter_glob(entry: str) -> str:
    """Return the glob from which to compile a pattern for `has_parameter`."""
    name, has_value, value = entry.partition("=")
    return f"{name}\0{value if has_value else '*'}"


def _decoded(parameters: list[bytes]) -> Parameters:
    pairs = (each.replace(b"+", b" ").partition(b"=") for each in parameters if each)
    return [(unquote_to_bytes(name), unquote_to_bytes(value)) for name, _, value in pairs]


def _php_name(name: bytes) -> bytes:
    if name.isalnum():
        return name
    start, bracket, rest = name.partition(b"\0")[0].lstrip(b" ").partition(b"[")
    return (start if b"]" in rest else start + bracket + rest).translate(_AS_PHP_READS)
