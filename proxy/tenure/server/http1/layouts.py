"""Spares the parser the fields that describe a browser, as HTTP/2's header table does. No I/O.

Most lines of a head are the same in a browser's other requests, and in those of other visitors.
A head's layout is those lines, and the names of the others. The parser reads a layout in full once.
After that, only the other lines' values are read.
"""

import re
from dataclasses import dataclass

from tenure.rules.messages import Fields, Request, index_fields

_MOST_LAYOUTS = 2048
_LARGEST_LAYOUT = 1024
_MOST_FIELDS = 32
# Only these may be a part of a layout, because they repeat and hold no secret.
_OF_THE_BROWSER = tuple(
    b"accept connection dnt host pragma priority sec-ch- sec-fetch- sec-gpc upgrade-insecure- "
    b"user-agent".split()
)
_PRINTABLE = bytes([*range(0x20, 0x7F), *range(0x80, 0x100)])

# It tells the other lines by their first letter, which is much quicker than by their name.
_split = re.compile(rb"\n([^AaDdHhPpSsUu\r\n][^:\r\n]*+)(?<!onnection):([^\r]*+)").split


@dataclass(frozen=True, slots=True)
class _Layout:
    fields: Fields
    headers: dict[bytes, bytes]
    host: bytes
    blanks: list[tuple[int, bytes, bytes, int]]
    """Each value that is left out has its place, its name as sent and as indexed, and a number."""


class Layouts:
    """`lines` is what was received, from the line feed that ends a request line."""

    def __init__(self) -> None:
        self._known: dict[tuple[bytes, ...], _Layout] = {}

    def read(self, lines: bytes) -> tuple[Fields, dict[bytes, bytes], bytes] | None:
        """Returns the fields, their index and the host, if the layout is known."""
        parts = _split(lines, _MOST_FIELDS)
        values = parts[2::3]
        del parts[2::3]
        if (layout := self._known.get(tuple(parts))) is None:
            return None
        if b"".join(values).translate(None, _PRINTABLE):  # The parser must judge them.
            return None
        fields, headers = layout.fields.copy(), layout.headers.copy()
        for place, spelled, name, number in layout.blanks:
            value = headers[name] = values[number].strip()
            fields[place] = spelled, value
        return fields, headers, layout.host

    def learn(self, lines: bytes, request: Request) -> None:
        """Call this only if no field but Host and Connection mattered to the parser."""
        fields = request.fields.copy()
        if len(fields) > _MOST_FIELDS or len(fields) != len(request.headers):
            return
        parts = _split(lines, _MOST_FIELDS)
        del parts[2::3]
        if (key := tuple(parts)) in self._known or sum(map(len, parts)) > _LARGEST_LAYOUT:
            return
        blank = {name: number for number, name in enumerate(parts[1::2])}
        blanks = []
        for place, (spelled, _) in enumerate(request.fields):
            name = spelled.lower()
            if spelled in blank and name != b"connection":
                fields[place] = spelled, b""
                blanks.append((place, spelled, name, blank[spelled]))
            elif spelled in blank or not name.startswith(_OF_THE_BROWSER):
                return
        if len(self._known) == _MOST_LAYOUTS:
            self._known.clear()
        self._known[key] = _Layout(fields, index_fields(fields), request.host, blanks)
