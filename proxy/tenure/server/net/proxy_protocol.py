"""Parses the PROXY header (versions 1 and 2), in which a load balancer names its client."""

import re
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address

_TEXT_START = b"PROXY "
_LONGEST_TEXT = 107
_TEXT = re.compile(rb"PROXY (?:UNKNOWN(?: .*)?|TCP([46]) (\S+) (\S+) (\d{1,5}) (\d{1,5}))\r\n")
_BINARY_START = b"\r\n\r\n\x00\r\nQUIT\n"
_BINARY_FIXED = 16
_LOCAL, _PROXY = 0x20, 0x21
_INET, _INET6, _UNIX = 1, 2, 3
_DATAGRAM = 2
_HIGHEST_PORT = 65535


@dataclass(frozen=True, slots=True)
class ProxyHeader:
    size: int
    client: str | None
    """It is None if the balancer names no client, as in its own health checks."""


def read_proxy_header(data: bytes | bytearray) -> ProxyHeader | None:
    """Return None if more bytes are needed. Raises `ValueError` if the header is not valid."""
    if _TEXT_START.startswith(data[: len(_TEXT_START)]):
        return _read_text(bytes(data[:_LONGEST_TEXT]))
    if _BINARY_START.startswith(data[: len(_BINARY_START)]):
        return _read_binary(data)
    raise ValueError("there is no PROXY header")


def _read_text(data: bytes) -> ProxyHeader | None:
    if b"\n" not in data and len(data) < _LONGEST_TEXT:
        return None
    match = _TEXT.match(data)
    if match is None:
        raise ValueError("the PROXY line is malformed")
    if match[1] is None:
        return ProxyHeader(match.end(), None)
    family = IPv4Address if match[1] == b"4" else IPv6Address
    source, _ = family(match[2].decode()), family(match[3].decode())
    if max(int(match[4]), int(match[5])) > _HIGHEST_PORT:
        raise ValueError("the PROXY line has a port that is out of range")
    return ProxyHeader(match.end(), str(source))


def _read_binary(data: bytes | bytearray) -> ProxyHeader | None:
    if len(data) < _BINARY_FIXED:
        return None
    command, length = data[12], int.from_bytes(data[14:16])
    family, transport = divmod(data[13], 16)
    if command not in (_LOCAL, _PROXY):
        raise ValueError("the PROXY header has an unknown version or command")
    if family > _UNIX or transport > _DATAGRAM:
        raise ValueError("the PROXY header has an unknown family or transport")
    size = _BINARY_FIXED + length
    if len(data) < size:
        return None
    if command == _LOCAL or not transport or family not in (_INET, _INET6):
        return ProxyHeader(size, None)
    width, address = (4, IPv4Address) if family == _INET else (16, IPv6Address)
    if length < 2 * width + 4:
        raise ValueError("the PROXY header is too short for its addresses")
    return ProxyHeader(size, str(address(bytes(data[_BINARY_FIXED : _BINARY_FIXED + width]))))
