"""A publisher's origins, and how they are reached."""

import re
import ssl
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, GetCoreSchemaHandler, SecretStr, model_validator
from pydantic_core import CoreSchema, core_schema

from tenure.config.section import Section
from tenure.config.units import Address, Duration, parse_socket_path
from tenure.rules.conditional_requests import CONDITIONS
from tenure.rules.forwarding import AUTHORITY, FRAMING, folded
from tenure.rules.request_edits import RequestEdits
from tenure.rules.syntax import is_token

_PORTS = {"http": 80, "https": 443}
_EXAMPLE = "write it as http://127.0.0.1:9000 or https://origin.example"


@dataclass(frozen=True, slots=True)
class OriginUrl:
    scheme: str
    host: str
    """If the scheme is `unix`, this is the socket's path, and the port is 0."""
    port: int

    @classmethod
    def parse(cls, value: object) -> "OriginUrl":
        """No message repeats the value, which may hold a password."""
        if isinstance(value, cls):
            return value
        if path := parse_socket_path(value):
            return cls("unix", path, 0)
        scheme, _, rest = str(value).strip().lower().partition("://")
        authority = rest.removesuffix("/")
        if scheme not in _PORTS:
            raise ValueError(f"an origin begins with http:// or https://, or unix://; {_EXAMPLE}")
        if "@" in authority:
            raise ValueError(f"an origin has no user name or password; {_EXAMPLE}")
        if re.search("[/?#]", authority):
            raise ValueError(f"an origin has no path, as targets pass unchanged; {_EXAMPLE}")
        has_port = ":" in authority.rpartition("]")[2]
        try:
            address = Address.parse(authority if has_port else f"{authority}:{_PORTS[scheme]}")
            address.host.encode("idna")  # Name lookups do this, and fail on an empty label.
        except ValueError:
            raise ValueError(f"the origin's host or port is not valid; {_EXAMPLE}") from None
        if not address.port:
            raise ValueError(f"an origin cannot be on port 0; {_EXAMPLE}")
        return cls(scheme, address.host, address.port)

    @property
    def authority(self) -> str:
        if self.scheme == "unix":
            return "localhost"
        return str(Address(self.host, self.port)).removesuffix(f":{_PORTS[self.scheme]}")

    def __str__(self) -> str:
        return f"{self.scheme}://{self.host if self.scheme == 'unix' else self.authority}"

    @classmethod
    def __get_pydantic_core_schema__(cls, source: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        return core_schema.no_info_plain_validator_function(
            cls.parse,
            json_schema_input_schema=core_schema.str_schema(),
            serialization=core_schema.to_string_ser_schema(when_used="always"),
        )


def _check_authority(host: str) -> str:
    if not AUTHORITY.fullmatch(host.lower().encode()):
        raise ValueError(f"{host!r} is not a host; write origin.example or origin.example:8080")
    return host


def _check_server_name(name: str) -> str:
    if not re.fullmatch(r"[\w-]{1,63}(\.[\w-]{1,63})*", name, re.ASCII):
        raise ValueError(f"{name!r} is not a host name; write origin.example, with no port")
    return name


def _check_target(path: str) -> str:
    if not re.fullmatch(r"/[!-~]*", path):
        raise ValueError(f"{path!r} is not a path; write it as /healthz, with no spaces")
    return path


def _check_field_name(name: str) -> str:
    if not is_token(name.encode()):
        raise ValueError(f"{name[:64]!r} is not the name of a header; write it as X-Example")
    if folded(name.encode()) == b"host":
        raise ValueError("Host cannot be changed here; use proxy.host")
    if folded(name.encode()) in FRAMING:
        raise ValueError(f"{name} belongs to the connection, so only Tenure may write it")
    return name


def _check_set_fields(fields: dict[str, SecretStr]) -> dict[str, SecretStr]:
    for name, value in fields.items():
        if folded(_check_field_name(name).encode()) in {*CONDITIONS, b"accept-encoding"}:
            raise ValueError(f"with {name} set, clients would get responses that they cannot use")
        if not re.fullmatch(r"[!-~]([ -~]*[!-~])?", value.get_secret_value()):
            raise ValueError(f"the value of {name} must be one line of ASCII text, and not empty")
    return fields


_Authority = Annotated[str, AfterValidator(_check_authority)]
_FieldName = Annotated[str, AfterValidator(_check_field_name)]


class HealthSettings(Section):
    path: Annotated[str, AfterValidator(_check_target)] | None = None
    """A path that each worker asks every origin for. 2xx and 3xx pass. No checks if left out."""
    host: _Authority | None = None
    """The Host of a check. By default `proxy.host`, or else the origin's own."""
    interval: Duration = Field(5.0, gt=0)
    """The time between checks. Without `path`, how long a failed origin rests between trials."""
    failures: int = Field(3, ge=1)
    """The number of failed requests or checks in a row that takes an origin out of use."""


class OriginTlsSettings(Section):
    ca: Path | None = None
    """A PEM file of the authorities to trust, in place of the system's."""
    server_name: Annotated[str, AfterValidator(_check_server_name)] | None = None
    """The name to ask for (SNI) and to verify. By default the host in the origin's URL."""

    def context(self) -> ssl.SSLContext:
        """Read `ca`. Raises `ValueError` if it cannot be used."""
        try:
            context = ssl.create_default_context(cafile=self.ca)
        except ssl.SSLError:
            raise ValueError(f"{self.ca} holds no certificate; `ca` must be PEM") from None
        except OSError as error:
            raise ValueError(
                f"cannot read {self.ca} ({error.strerror}); check the path and its mode"
            ) from None
        context.set_alpn_protocols(["http/1.1"])
        return context

    @model_validator(mode="after")
    def _check_file(self) -> Self:
        if self.ca is not None:
            self.context()
        return self


class ProxySettings(Section):
    host: _Authority | None = None
    """The Host that origins are sent. By default the client's."""
    rewrite_location: bool = True
    """With `host`, put the client's host back in Location, Content-Location and Refresh."""
    set_request_headers: Annotated[dict[str, SecretStr], AfterValidator(_check_set_fields)] = {}  # noqa: RUF012
    """Headers that origins are sent, by name, in place of any that the client or Tenure wrote."""
    remove_request_headers: tuple[_FieldName, ...] = ()
    """Headers that origins are never sent."""
    balance: Literal["round-robin", "least-busy", "first"] = "round-robin"
    """`round-robin`, `least-busy`, or `first`, which keeps the later origins as spares."""
    max_connections: int = Field(1024, ge=1)
    """The most connections from a worker to an origin, not counting WebSockets or event streams."""
    max_queue: int = Field(4096, ge=0)
    """Requests in each worker that may wait for a free connection. Any more get 503 at once."""
    resolve_interval: Duration = Field(5.0, gt=0)
    """How long the addresses of an origin's name are used before it is looked up again."""
    connect_timeout: Duration = Field(5.0, gt=0)
    """The time to connect, with the name lookup and the TLS handshake."""
    response_timeout: Duration = Field(60.0, gt=0)
    """The longest wait for a free connection, for a response's head, or for more of its body."""
    stream_timeout: Duration = Field(3600.0, gt=0)
    """How long a WebSocket or an event stream may be silent."""
    health: HealthSettings = HealthSettings()
    """When an origin is taken out of use."""
    tls: OriginTlsSettings = OriginTlsSettings()
    """How `https` origins are verified."""

    def request_edits(self) -> RequestEdits | None:
        if not (self.set_request_headers or self.remove_request_headers):
            return None
        fields = self.set_request_headers.items()
        return RequestEdits(
            [(name.encode(), value.get_secret_value().encode()) for name, value in fields],
            [name.encode() for name in self.remove_request_headers],
        )
