"""Reading a Cookie field, as leniently as origins do."""

from collections.abc import Iterator


def parse_cookies(value: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Names and values, repeats included. `http.cookies` would stop at the first odd one."""
    for pair in value.split(b";"):
        name, _, content = pair.partition(b"=")
        yield name.strip(), content.strip()
