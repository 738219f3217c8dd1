"""Parses a Cookie field as leniently as origins do."""

from collections.abc import Iterator


def parse_cookies(value: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Yield every name and value, with repeats. `http.cookies` would stop at a malformed one."""
    for pair in value.split(b";"):
        name, _, content = pair.partition(b"=")
        yield name.strip(), content.strip()
