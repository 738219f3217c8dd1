"""The settings for client connections: trust, limits, HTTPS and the access log."""

import re
import ssl
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from tenure.config.section import Section
from tenure.config.units import Addresses, Duration, Networks, Size


def _check_certificate_host(host: str) -> str:
    host = host.strip().lower().removesuffix(".")
    if not re.fullmatch(r"(\*\.)?[a-z0-9_-]+(\.[a-z0-9_-]+)*", host):
        raise ValueError(f"{host!r} is not a host name; write news.example or '*.news.example'")
    return host


def _refuse_passphrase() -> bytes:
    """OpenSSL would otherwise ask on the terminal."""
    raise ValueError("the key has a passphrase; remove it with `openssl pkey`")


def _parse_mode(value: object) -> str:
    if not re.fullmatch("0?[67][0-7][0-7]", str(value)):
        raise ValueError("write a mode in which the owner can read and write, such as 660 or 666")
    return str(value).removeprefix("0")


class AddressLimits(Section):
    max_connections: int | None = Field(None, ge=1)
    """The most connections that one address holds to each worker. No limit if left out."""
    origin_rate: float | None = Field(None, gt=0, allow_inf_nan=False)
    """Requests a second that each worker sends to origins for one address, on average. More get
    429. No limit if left out."""
    origin_burst: int = Field(100, ge=1)
    """How many such requests an address may make at once, before `origin_rate` applies."""
    exempt: Networks = ()
    """Addresses and networks that are not limited, besides `trusted_proxies`."""


class ClientSettings(Section):
    trusted_proxies: Networks = ()
    """Peers whose X-Forwarded-For, X-Forwarded-Proto, Forwarded and PROXY header are believed."""
    proxy_protocol: bool = False
    """Connections from `trusted_proxies` must begin with a PROXY header, version 1 or 2."""
    head_timeout: Duration = Field(20.0, gt=0)
    """The time to send a request's head. A new connection's TLS handshake counts toward it."""
    stall_timeout: Duration = Field(60.0, gt=0)
    """How long a client may pause while it sends a body or reads a response."""
    idle_timeout: Duration = Field(75.0, gt=0)
    """How long a connection stays open between requests."""
    drain_timeout: Duration = 25.0
    """How long requests in progress get to finish at shutdown."""
    max_connections: int = Field(20_000, ge=1)
    """The most client connections that each worker holds. One more gets 503."""
    max_head_size: Size = Field(64 * 2**10, ge=2**10, le=2**20)
    """The largest size of a request's line and fields together. A larger head gets 431."""
    max_body_size: Size = 16 * 2**30
    """The largest size of a request's body. A larger one gets 413."""
    max_origin_requests: int | None = Field(None, ge=1)
    """Requests in each worker that an origin or a shared fetch has yet to answer in full. One more
    gets 503. By default 90% of `max_connections`."""
    max_body_memory: Size = Field(64 * 2**20, ge=2**20)
    """Memory in each worker for bodies in transit. Past half of it they go to temporary files, and
    past all of it a request that needs an origin gets 503."""
    per_address: AddressLimits = AddressLimits()
    """Limits for each client address. An IPv6 /64 counts as one address."""
    socket_mode: Annotated[str, BeforeValidator(_parse_mode)] = "660"
    """The mode of the Unix sockets in `listen` and `tls.listen`, in octal."""

    @property
    def origin_request_limit(self) -> int:
        return self.max_origin_requests or max(self.max_connections * 9 // 10, 1)

    @model_validator(mode="after")
    def _check_trust(self) -> Self:
        if self.proxy_protocol and not self.trusted_proxies:
            raise ValueError(
                "proxy_protocol is on, but no peer is trusted to use it; "
                "list the balancers in trusted_proxies"
            )
        return self


class CertificateSettings(Section):
    certificate: Path
    """A PEM file with the certificate, followed by its chain."""
    key: Path | None = None
    """A PEM file with the private key, unless that is in `certificate`."""
    hosts: tuple[Annotated[str, AfterValidator(_check_certificate_host)], ...] = ()
    """The names that get this certificate. `*.example.com` stands for one label."""

    def context(self) -> ssl.SSLContext:
        """Read the files. Raises `ValueError` if they cannot be used."""
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.minimum_version = ssl.TLSVersion.TLSv1_2
        context.options |= ssl.OP_NO_RENEGOTIATION
        # A client knows which cipher is fastest on its hardware, and all of them are sound.
        context.options &= ~ssl.OP_CIPHER_SERVER_PREFERENCE
        try:
            for path in filter(None, (self.certificate, self.key)):
                path.open("rb").close()  # OpenSSL's error would not say which file.
            context.load_cert_chain(self.certificate, self.key, _refuse_passphrase)
        except ssl.SSLError as error:
            if error.reason == "KEY_VALUES_MISMATCH":
                problem = f"the key is not that of {self.certificate}; name the matching key"
            else:
                problem = f"{self.certificate} and its key cannot be used; both must be PEM"
            raise ValueError(problem) from None
        except OSError as error:
            raise ValueError(
                f"cannot read {error.filename} ({error.strerror}); check the path and its mode"
            ) from None
        return context

    @property
    def is_missing(self) -> bool:
        """Whether there is no such file, rather than one that cannot be read."""
        try:
            self.certificate.stat()
        except OSError as error:
            return isinstance(error, FileNotFoundError)
        return False

    @model_validator(mode="after")
    def _check_files(self) -> Self:
        if not self.is_missing:  # `TlsSettings` knows whether the file may come later.
            self.context()
        return self


class TlsSettings(Section):
    listen: Addresses = Addresses.parse("127.0.0.1:8443")
    """Where HTTPS clients connect: one address or a list, as for `listen`."""
    acme_webroot: Path | None = None
    """The folder in which an ACME client such as `certbot --webroot` writes its challenges. With
    it, Tenure also starts before a certificate's files exist."""
    certificates: tuple[CertificateSettings, ...]
    """A certificate is chosen by the name that the client asks for. The first is the default."""
    http2: bool = True
    """Offer HTTP/2 to HTTPS clients, as well as HTTP/1.1."""

    @field_validator("certificates")
    @classmethod
    def _check_missing(
        cls, certificates: tuple[CertificateSettings, ...], info: ValidationInfo
    ) -> tuple[CertificateSettings, ...]:
        for each in certificates:
            if each.is_missing and info.data.get("acme_webroot") is None:
                raise ValueError(
                    f"cannot read {each.certificate} (No such file or directory); check the path, "
                    "or set tls.acme_webroot if an ACME client has yet to make the file"
                )
        return certificates

    @model_validator(mode="after")
    def _check_choice(self) -> Self:
        if not self.certificates:
            raise ValueError("there is no certificate; list at least one in `certificates`")
        for unreachable in (each for each in self.certificates[1:] if not each.hosts):
            raise ValueError(f"{unreachable.certificate} would never be used; give it `hosts`")
        return self


class AccessLogSettings(Section):
    path: Path | None = None
    """The file to append to, which is opened anew once rotated. Standard output if left out."""
    format: Literal["combined", "json"] = "combined"
    """`combined` or `json`. `tenure simulate` reads both."""
