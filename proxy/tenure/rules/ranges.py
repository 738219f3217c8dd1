"""Byte ranges (RFC 9110 section 14)."""

import re
from typing import NamedTuple

MOST_RANGES = 32

_SPEC = re.compile(rb"(\d{1,19})?-(\d{1,19})?")
_CONTENT_RANGE = re.compile(rb"bytes (\d{1,19})-(\d{1,19})/(\d{1,19})")


class RangeSpec(NamedTuple):
    """Both ends are inclusive. With no `first`, `last` is the length of a suffix."""

    first: int | None
    last: int | None


class Span(NamedTuple):
    start: int
    stop: int

    @property
    def size(self) -> int:
        return self.stop - self.start

    def content_range(self, length: int) -> bytes:
        return b"bytes %d-%d/%d" % (self.start, self.stop - 1, length)


def parse_range(value: bytes | None) -> list[RangeSpec]:
    """The result is empty if the header is to be ignored (section 14.2)."""
    unit, _, members = (value or b"").partition(b"=")
    if unit.lower() != b"bytes" or members.count(b",") >= MOST_RANGES:
        return []
    specs = []
    for member in filter(None, (member.strip() for member in members.split(b","))):
        match = _SPEC.fullmatch(member)
        if match is None or member == b"-":
            return []
        first, last = (None if number is None else int(number) for number in match.groups())
        if first is not None and last is not None and last < first:
            return []
        specs.append(RangeSpec(first, last))
    return specs


def resolve(specs: list[RangeSpec], length: int) -> list[Span]:
    """Return the satisfiable parts, sorted and merged so no byte is sent twice (section 17.15)."""
    spans: list[Span] = []
    for span in sorted(_span(spec, length) for spec in specs):
        if span.size <= 0:
            continue
        if spans and span.start <= spans[-1].stop:
            spans[-1] = Span(spans[-1].start, max(spans[-1].stop, span.stop))
        else:
            spans.append(span)
    return spans


def starts_beyond(specs: list[RangeSpec], offset: int, length: int | None = None) -> bool:
    """Whether any part begins after `offset`. A suffix of an unknown length may."""
    if length is not None:
        return any(span.start > offset for span in resolve(specs, length))
    return any(spec.first is None or spec.first > offset for spec in specs)


def parse_content_range(value: bytes | None) -> tuple[Span, int] | None:
    """Return a 206's span and the full length, if it states both (section 14.4)."""
    match = _CONTENT_RANGE.fullmatch(value or b"")
    if match is None:
        return None
    first, last, length = map(int, match.groups())
    return (Span(first, last + 1), length) if first <= last < length else None


def _span(spec: RangeSpec, length: int) -> Span:
    if spec.first is None:
        return Span(max(length - (spec.last or 0), 0), length)
    return Span(spec.first, length if spec.last is None else min(spec.last + 1, length))
