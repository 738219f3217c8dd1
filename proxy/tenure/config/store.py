"""The settings for reaching Redis."""

import re
from pathlib import Path
from typing import Self
from urllib.parse import urlsplit

from pydantic import Field, SecretStr, field_validator, model_validator

from tenure.config.section import Section
from tenure.config.units import Address, Duration

_EXAMPLE = "write it as redis://host:6379/0, rediss://host:6379/0 or unix:///path/to/redis.sock"
# Other URL options are refused. redis-py would fail on them, or return text in place of bytes.
_OPTION = r"db=\d+|(username|password|client_name)=.*"
_TLS_OPTION = r"ssl_cert_reqs=(none|optional|required)|ssl_(check_hostname|ca_certs)=.*"


class RedisSettings(Section):
    url: SecretStr | None = None
    """`redis://[user:password@]host:port/database`, `rediss://...` for TLS, or `unix:///path`.
    It may name one node of a cluster, or a Sentinel. Leave it out for the embedded store."""
    password: SecretStr | None = None
    """The password to use if the URL has none."""
    other_nodes: tuple[Address, ...] = ()
    """More cluster nodes or Sentinels to ask when the one in the URL is down."""
    sentinel_group: str | None = None
    """The name under which the Sentinels know the primary."""
    sentinel_password: SecretStr | None = None
    """The Sentinels' own password."""
    ca_file: Path | None = None
    """Certificate authorities for `rediss://`, besides the system's."""
    certificate_file: Path | None = None
    """A client certificate for `rediss://`, with its key unless `key_file` is set."""
    key_file: Path | None = None
    """The key of the client certificate."""
    prefix: str = Field("tenure", pattern=r"^[A-Za-z0-9_.-]{1,32}$")
    """The start of every key. Nodes with the same Redis and prefix are one cache."""
    timeout: Duration = Field(0.5, gt=0)
    """How long Redis may stay silent before it is taken to be down. A slow reply is waited for."""
    outage_grace: Duration = Field(0, ge=0)
    """While Redis is down, a worker serves a hot copy for this long after it was last checked or
    fetched, and may miss another node's purge for as long. The embedded store needs no such key."""

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: SecretStr | None) -> SecretStr | None:
        if url is None:
            return None
        try:
            parts = urlsplit(url.get_secret_value())
            _ = parts.port
        except ValueError:
            # The parser's own message can quote part of a password.
            raise ValueError(f"the host or port cannot be read; {_EXAMPLE}") from None
        known = f"{_OPTION}|{_TLS_OPTION}" if parts.scheme == "rediss" else _OPTION
        options = filter(None, parts.query.split("&"))
        if parts.fragment or not all(re.fullmatch(known, option) for option in options):
            raise ValueError(
                "what follows ? or # is not supported; use the other keys of `redis`, "
                "and in a password write ? as %3F and # as %23"
            )
        if parts.scheme == "unix" and parts.path:
            return url
        if parts.scheme not in ("redis", "rediss") or not parts.hostname:
            raise ValueError(f"this is not a Redis URL; {_EXAMPLE}")
        if parts.path.strip("/") and not parts.path.strip("/").isdecimal():
            raise ValueError(f"the database must be a number; {_EXAMPLE}")
        return url

    @field_validator("ca_file", "certificate_file", "key_file")
    @classmethod
    def _check_file(cls, path: Path | None) -> Path | None:
        if path is not None and not path.is_file():
            raise ValueError(f"there is no file {path}")
        return path

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        url = self.url.get_secret_value() if self.url else ""
        if (self.other_nodes or self.sentinel_group) and not url.startswith("redis"):
            raise ValueError("other_nodes and sentinel_group need a redis:// or rediss:// url")
        if (self.ca_file or self.certificate_file) and not url.startswith("rediss:"):
            raise ValueError("ca_file and certificate_file need a rediss:// url")
        return self

    @property
    def location(self) -> str:
        """Return the server's address without credentials, so it is safe for logs and errors."""
        if self.url is None:
            return "the embedded store"
        parts = urlsplit(self.url.get_secret_value())
        return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"
