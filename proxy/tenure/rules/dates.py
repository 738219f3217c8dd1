"""HTTP dates (RFC 9110 section 5.6.7).

`email.utils` is too lenient: a cache must take a malformed Expires for one in the past.
"""

import re
from datetime import UTC, datetime

from tenure.rules.memo import bounded_memo

_MONTHS = b"jan feb mar apr may jun jul aug sep oct nov dec".split()
_DAY = rb"(?:mon|tue|wed|thu|fri|sat|sun)"
_LONG_DAY = rb"(?:mon|tues|wednes|thurs|fri|satur|sun)day"
_MONTH = rb"(?P<month>%b)" % b"|".join(_MONTHS)
_TIME = rb"(?P<hour>\d\d):(?P<minute>\d\d):(?P<second>[0-5]\d|60)"
_FORMATS = [
    re.compile(rb"%b, (?P<day>\d\d) %b (?P<year>\d{4}) %b gmt" % (_DAY, _MONTH, _TIME)),
    re.compile(rb"%b, (?P<day>\d\d)-%b-(?P<year>\d\d) %b gmt" % (_LONG_DAY, _MONTH, _TIME)),
    re.compile(rb"%b %b (?P<day>[ \d]\d) %b (?P<year>\d{4})" % (_DAY, _MONTH, _TIME)),
]
_USUAL_LENGTH = len("Sun, 06 Nov 1994 08:49:37 GMT")


def parse_date(value: bytes | None, now: float) -> float | None:
    """Return seconds since the epoch, or None. `now` decides the century of a two-digit year."""
    if not value:
        return None
    if len(value) == _USUAL_LENGTH and (moment := _parse_usual(value)) is not None:
        return moment
    value = value.strip().lower()  # RFC 9111 section 4.2: match without regard to case
    for pattern in _FORMATS:
        if match := pattern.fullmatch(value):
            return _timestamp(match, now)
    return None


@bounded_memo(entries=256, longest=_USUAL_LENGTH)
def _parse_usual(value: bytes) -> float | None:
    match = _FORMATS[0].fullmatch(value.lower())
    return None if match is None else _timestamp(match, now=0)  # This year has four digits.


def _timestamp(match: re.Match[bytes], now: float) -> float | None:
    year, day, hour, minute = (int(match[part]) for part in ("year", "day", "hour", "minute"))
    if len(match["year"]) == 2:
        latest = datetime.fromtimestamp(now, UTC).year + 50
        year = latest - (latest - year) % 100
    try:
        start = datetime(year, _MONTHS.index(match["month"]) + 1, day, hour, minute, tzinfo=UTC)
    except ValueError:
        return None
    return start.timestamp() + int(match["second"])
