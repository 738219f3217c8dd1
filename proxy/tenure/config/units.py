"""Parses and formats values as people write them: 1GiB, 30s, 40%, 127.0.0.1:8080."""

import ipaddress
import math
import os
import re
from dataclasses import dataclass
from decimal import Decimal
from typing import Annotated, Any

from pydantic import BeforeValidator, GetCoreSchemaHandler, PlainValidator
from pydantic_core import CoreSchema, core_schema

_NUMBER = r"(\d{1,20}(?:_\d{3})*(?:\.\d{1,20})?|\.\d{1,20})"
_QUANTITY = re.compile(_NUMBER + r"\s*([a-z]*)\s*")
_HOST_NAME = re.compile(r"[A-Za-z0-9_]([A-Za-z0-9_.-]*[A-Za-z0-9_])?")
_BINARY = {"KiB": 2**10, "MiB": 2**20, "GiB": 2**30, "TiB": 2**40}
_BYTES = {
    "": 1,
    "b": 1,
    **{unit.lower(): size for unit, size in _BINARY.items()},
    **{unit[:2].lower(): size for unit, size in _BINARY.items()},
    # A lone letter is binary, as in nginx and Varnish.
    **{unit[0].lower(): size for unit, size in _BINARY.items()},
    "kb": 10**3,
    "mb": 10**6,
    "gb": 10**9,
    "tb": 10**12,
}
_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "w": 604800}
# The ledger counts in Lua's doubles, which hold whole numbers up to here.
_LARGEST = 2**53
_LONGEST_SOCKET_PATH = 103  # Linux allows 107 bytes, and macOS 103.
_EVERY_INTERFACE = ("0.0.0.0", "::")


def parse_size(value: object) -> int:
    advice = "write bytes as 1048576, 512MiB or 2GB"
    if (number := _plain_number(value)) is not None:
        amount, unit = Decimal(number), ""
    elif match := _QUANTITY.fullmatch(_text(value)):
        amount, unit = Decimal(match[1]), match[2]
    else:
        raise ValueError(f"{_shown(value)} is not a size; {advice}")
    if unit not in _BYTES:
        raise ValueError(f"{_shown(value)} has an unknown unit; {advice}")
    if _BYTES[unit] == 1 and amount % 1:
        raise ValueError(f"{_shown(value)} is not a whole number of bytes; {advice}")
    if amount * _BYTES[unit] > _LARGEST:
        raise ValueError(f"{_shown(value)} is too large; {advice}")
    return int(amount * _BYTES[unit])


def parse_duration(value: object) -> float:
    if (number := _plain_number(value)) is not None:
        return number
    text = _text(value)
    parts = _QUANTITY.findall(text) if len(text) < 100 and text[:1] != " " else []
    if not parts or _QUANTITY.sub("", text) or any(unit not in _SECONDS for _, unit in parts):
        raise ValueError(f"{_shown(value)} is not a duration; write it as 250ms, 30s, 5m, 2h or 1d")
    return float(sum(float(amount) * _SECONDS[unit] for amount, unit in parts))


def parse_ratio(value: object) -> float:
    text = _text(value)
    percent = text.endswith("%")
    number = _plain_number(text.removesuffix("%") if percent else value)
    if number is None:
        raise ValueError(f"{_shown(value)} is not a ratio; write it as 40% or 0.4")
    return number / 100 if percent else number


def parse_network(value: object) -> ipaddress.IPv4Network | ipaddress.IPv6Network:
    try:
        return ipaddress.ip_network(_text(value), strict=False)
    except ValueError:
        raise ValueError(
            f"{_shown(value)} is not an IP address or network; write 10.0.0.7, 10.0.0.0/8 or '::1'"
        ) from None


def parse_socket_path(value: object) -> str | None:
    """Return the path in `unix:/path` or `unix:///path`, or None for any other kind of address."""
    scheme, _, path = str(value).strip().partition(":")
    if scheme.lower() != "unix" or path.isdigit():  # `unix:80` is a host and a port.
        return None
    path = path.removeprefix("//")
    if not (path.startswith("/") and path.isprintable()) or path.endswith("/"):
        raise ValueError("a Unix socket needs the full path of a file, as in unix:///run/app.sock")
    if len(os.fsencode(path)) > _LONGEST_SOCKET_PATH:
        raise ValueError(f"a Unix socket's path has at most {_LONGEST_SOCKET_PATH} bytes")
    return path


def as_list(value: object) -> object:
    """Let one value stand for a list of one, and `a, b` (as in a variable) for a list of two."""
    if isinstance(value, str):
        return [part.strip() for part in value.split(",") if part.strip()]
    return value


def format_size(size: float) -> str:
    for unit, factor in reversed(_BINARY.items()):
        if size >= factor:
            return f"{size / factor:.1f}".removesuffix(".0") + unit
    return f"{size:.0f}B"


def format_duration(seconds: float) -> str:
    for unit in ("d", "h", "m"):
        if seconds and seconds % _SECONDS[unit] == 0:
            return f"{seconds / _SECONDS[unit]:g}{unit}"
    return f"{seconds * 1000:g}ms" if 0 < seconds < 1 else f"{seconds:g}s"


class _Parsed:
    """A value that pydantic reads with `parse` and writes with `str`."""

    __slots__ = ()

    @classmethod
    def parse(cls, value: object) -> object:
        raise NotImplementedError

    @classmethod
    def __get_pydantic_core_schema__(cls, source: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        return core_schema.no_info_plain_validator_function(
            lambda value: value if isinstance(value, cls) else cls.parse(value),
            json_schema_input_schema=core_schema.str_schema(),
            serialization=core_schema.to_string_ser_schema(when_used="always"),
        )


@dataclass(frozen=True, slots=True)
class Capacity(_Parsed):
    amount: int
    in_objects: bool = False

    @classmethod
    def parse(cls, value: object) -> "Capacity":
        advice = "write bytes as 512MiB or 2GB, or a count as 1000objects"
        count = re.fullmatch(r"(\d{1,15}(?:_\d{3})*)\s*objects?", _text(value))
        try:
            capacity = cls(int(count[1]), True) if count else cls(parse_size(value))
        except ValueError:
            raise ValueError(f"{_shown(value)} is not a capacity; {advice}") from None
        if not capacity.amount:
            raise ValueError(f"the capacity must be above zero; {advice}")
        return capacity

    def __str__(self) -> str:
        if self.in_objects:
            return f"{self.amount}objects"
        short = format_size(self.amount)
        return short if parse_size(short) == self.amount else str(self.amount)


@dataclass(frozen=True, slots=True)
class Address(_Parsed):
    host: str
    """For a Unix socket this is its path, and the port is 0."""
    port: int

    @classmethod
    def parse(cls, value: object) -> "Address":
        host, _, port = _text(value).rpartition(":")
        if not (_is_host(host) and re.fullmatch(r"[0-9]{1,5}", port) and int(port) < 2**16):
            raise ValueError(
                f"{_shown(value)} is not an address; write HOST:PORT, as in 127.0.0.1:8080, "
                "0.0.0.0:80 (every interface) or '[::1]:8080'"
            )
        return cls(host.strip("[]"), int(port))

    @property
    def is_loopback(self) -> bool:
        return is_loopback(self.host)

    @property
    def is_unix(self) -> bool:
        return self.host.startswith("/")

    def overlaps(self, other: "Address") -> bool:
        """Whether a socket bound to one of them may keep the other from being bound."""
        if self.is_unix:
            return self == other
        everywhere = self.host in _EVERY_INTERFACE or other.host in _EVERY_INTERFACE
        return self.port == other.port != 0 and (everywhere or self.host == other.host)

    def __str__(self) -> str:
        if self.is_unix:
            return f"unix:{self.host}"
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class Addresses(tuple[Address, ...], _Parsed):
    """One or more addresses to listen on, which may be Unix sockets."""

    __slots__ = ()

    @classmethod
    def parse(cls, value: object) -> "Addresses":
        if isinstance(value, str):
            # A flag or a variable may hold a YAML list, though `[::1]:80` also has a bracket.
            listed = re.fullmatch(r"\s*\[(.*)\]\s*", value)
            value = [each.strip(" '\"") for each in (listed[1] if listed else value).split(",")]
        found: list[Address] = []
        for each in value if isinstance(value, list | tuple) and value else [value]:
            path = parse_socket_path(each)
            address = Address.parse(each) if path is None else Address(path, 0)
            for other in found:
                if address.overlaps(other) and (":" in address.host) == (":" in other.host):
                    raise ValueError(f"{address} overlaps {other}; list only one of them")
            found.append(address)
        return cls(found)

    def __str__(self) -> str:
        return ", ".join(map(str, self))


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _is_host(host: str) -> bool:
    try:
        if host.startswith("[") and host.endswith("]"):
            ipaddress.IPv6Address(host[1:-1])
        elif re.fullmatch(r"[\d.]+", host):
            ipaddress.IPv4Address(host)
        else:
            return bool(_HOST_NAME.fullmatch(host))
    except ValueError:
        return False
    return True


def _plain_number(value: object) -> float | None:
    """The value, if it is a finite number, not below zero, with no unit."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        return None
    try:
        number = float(value)
    except (ValueError, OverflowError):
        return None
    return number if math.isfinite(number) and 0 <= number <= _LARGEST else None


def _text(value: object) -> str:
    return str(value).strip().lower()


def _shown(value: object) -> str:
    if isinstance(value, dict | list):
        return "a list" if isinstance(value, list) else "a group of keys"
    return "an empty value" if value is None else repr(value)[:60]


Size = Annotated[int, BeforeValidator(parse_size)]
Duration = Annotated[float, BeforeValidator(parse_duration)]
Ratio = Annotated[float, BeforeValidator(parse_ratio)]
Network = Annotated[ipaddress.IPv4Network | ipaddress.IPv6Network, PlainValidator(parse_network)]
Networks = Annotated[tuple[Network, ...], BeforeValidator(as_list)]
