"""The heads of HTTP messages. Everything is bytes, so that what we pass on is what we were sent."""

from dataclasses import dataclass, field
from itertools import chain

Fields = list[tuple[bytes, bytes]]
"""Field lines in their order and spelling on the wire."""


def index_fields(fields: Fields) -> dict[bytes, bytes]:
    """Map lower-case names to values, with repeated lines joined (RFC 9110 section 5.3)."""
    index = {name.lower(): value for name, value in fields}
    if len(index) == len(fields):
        return index
    values: dict[bytes, list[bytes]] = {}
    for name, value in fields:
        values.setdefault(name.lower(), []).append(value)
    return {name: (b"; " if name == b"cookie" else b", ").join(v) for name, v in values.items()}


@dataclass(slots=True)
class Request:
    """A request head whose framing and Host have been checked. Treat it as immutable."""

    method: bytes
    target: bytes
    """Origin form (or `*`), exactly as sent."""
    fields: Fields
    headers: dict[bytes, bytes]
    """`index_fields(fields)`."""
    host: bytes
    """The authority in lower case, with its port if it had one. Empty if HTTP/1.0 named none."""
    version: bytes = b"1.1"
    scheme: bytes = b"http"
    """What the client used: the listener's scheme, or the one that a trusted proxy reported."""
    client: str = ""
    """The client's address: the peer's, or the one that a trusted proxy reported."""
    peer: str = ""
    """The address of the hop before us."""
    peer_trusted: bool = False
    session: object | None = None
    """Set if the client's login is bound to one origin connection, as NTLM and Negotiate do."""


@dataclass(slots=True)
class Response:
    """A response head. Treat it as immutable."""

    status: int
    reason: bytes
    fields: Fields
    headers: dict[bytes, bytes] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        self.headers = index_fields(self.fields)


def has_credentials(request: Request) -> bool:
    return b"authorization" in request.headers or b"cookie" in request.headers


def size_of(fields: Fields) -> int:
    return sum(map(len, chain.from_iterable(fields)))


def field_lines(fields: Fields) -> bytes:
    return b"\r\n".join(map(b": ".join, fields)) + b"\r\n" if fields else b""
