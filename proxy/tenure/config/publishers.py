"""A publisher: a site, or part of one, with its own origins and its own share of the cache."""

import ipaddress
import re
from typing import Annotated

from pydantic import AfterValidator, Field, model_validator

from tenure.config.admin import Token
from tenure.config.caching import CachingSettings
from tenure.config.class_rules import ClassRule
from tenure.config.control import Guarantees
from tenure.config.error_page import ErrorPageFile
from tenure.config.origin import OriginUrl, ProxySettings
from tenure.config.preset import with_preset
from tenure.config.purge import PublisherPurgeSettings
from tenure.config.section import Section
from tenure.rules.routing import Route, host_name, normalise_path

DEFAULT = "default"
"""The name of the publisher that `--origin` makes, and of the class that always exists."""

_HOST = re.compile(r"\*|(\*\.)?[a-z0-9_-]+(\.[a-z0-9_-]+)*")


def _check_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}", name):
        raise ValueError("this is not a valid name; use up to 64 letters, digits, '.', '_' and '-'")
    return name


def _check_host(host: str) -> str:
    host = host.strip().lower()
    if "/" in host:
        raise ValueError("a host has no scheme or path; write news.example, and use `paths`")
    if address := _ipv6_literal(host):
        return address
    if ":" in host:
        raise ValueError("a host matches on every port; leave the port out")
    if not host.isascii():
        raise ValueError("browsers send a name that is not ASCII in its xn-- form; write that form")
    name = host_name(host.encode()).decode()
    if not _HOST.fullmatch(name):
        raise ValueError(f"{host!r} is not a host; write news.example, '*.news.example' or '*'")
    return name


def _check_one_host(host: str) -> str:
    if "*" in host or "/" in host or (":" in host and not _ipv6_literal(host)):
        raise ValueError("write one name, such as news.example, with no scheme, port or '*'")
    return _check_host(host)


def _ipv6_literal(host: str) -> str | None:
    try:
        return f"[{ipaddress.IPv6Address(host.removeprefix('[').removesuffix(']'))}]"
    except ValueError:
        return None


def _check_prefix(path: str) -> str:
    if not path.startswith("/") or re.search(r"[*?#]", path):
        raise ValueError(f"{path!r} is not a path prefix; write it as /shop, with no '*' or query")
    return path


Name = Annotated[str, AfterValidator(_check_name)]
Host = Annotated[str, AfterValidator(_check_host)]
Prefix = Annotated[str, AfterValidator(_check_prefix)]


class RedirectSettings(Section):
    https: bool = False
    """Redirect plain HTTP to HTTPS."""
    https_port: int | None = Field(None, ge=1, lt=2**16)
    """The port for that. By default 443, or that of `tls.listen` if the request named a port."""
    host: Annotated[str, AfterValidator(_check_one_host)] | None = None
    """The canonical host, to which requests for the publisher's other hosts are redirected."""


class PublisherSettings(Guarantees):
    preset: str | None = None
    """Ready-made settings for an application, such as `wordpress`. The publisher's own single
    values replace the preset's, and its lists add to them."""
    hosts: tuple[Host, ...] = ("*",)
    """Host names, on any port. `*.example.com` takes every name below example.com, and `*` any."""
    paths: tuple[Prefix, ...] = ("/",)
    """Path prefixes, in whole segments: `/shop` takes `/shop/cart`, but not `/shopping`."""
    origins: tuple[OriginUrl, ...] = ()
    """The servers that hold the publisher's content. `serve` needs at least one."""
    class_name: str = Field(DEFAULT, alias="class")
    """One of `classes`."""
    class_rules: tuple[ClassRule, ...] = ()
    """Other classes for some paths or content types. The first rule that matches is used."""
    token: Token | None = None
    """A token for the admin port that reaches only this publisher's purges and figures."""
    redirect: RedirectSettings = RedirectSettings()
    """Redirects to HTTPS and to a canonical host."""
    error_page: ErrorPageFile | None = None
    """A file to send as the body of errors that Tenure makes. `{{status}}`, `{{reason}}` and
    `{{message}}` in it are filled in."""
    proxy: ProxySettings = ProxySettings()
    """How the origins are reached."""
    caching: CachingSettings = CachingSettings()
    """What is cached, under which key and for how long."""
    purge: PublisherPurgeSettings = PublisherPurgeSettings()
    """How the application words its purges. The top-level `purge.allow` says who may send them."""

    @model_validator(mode="before")
    @classmethod
    def _add_preset(cls, values: object) -> object:
        return with_preset(values, cls)

    def routes(self, name: str) -> list[Route]:
        prefixes = [normalise_path(path.encode()).rstrip(b"/") or b"/" for path in self.paths]
        return [Route(host.encode(), prefix, name) for host in self.hosts for prefix in prefixes]
