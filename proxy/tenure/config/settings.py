"""The root of the config."""

import os
import re
from collections.abc import Sequence
from typing import Annotated, Literal

from pydantic import BeforeValidator

from tenure.config.admin import AdminSettings, PurgeSettings
from tenure.config.class_rules import Classifier
from tenure.config.control import CacheSettings, ClassSettings, ControlSettings
from tenure.config.error_page import ErrorPageFile
from tenure.config.publishers import Name, PublisherSettings
from tenure.config.section import Section
from tenure.config.server import AccessLogSettings, ClientSettings, TlsSettings
from tenure.config.store import RedisSettings
from tenure.config.units import Address, Addresses
from tenure.rules.routing import Router

MAX_WORKERS = 256


def _parse_workers(value: object) -> int | str:
    text = str(value).strip().lower()
    if text == "auto":
        return text
    if not (re.fullmatch("[0-9]{1,3}", text) and 1 <= int(text) <= MAX_WORKERS):
        raise ValueError(f"this is not a number of workers; write 1 to {MAX_WORKERS}, or auto")
    return int(text)


class Settings(Section):
    listen: Addresses = Addresses.parse("127.0.0.1:8080")
    """Where clients connect: one address or a list. `0.0.0.0:80` is every IPv4 interface, port 0
    any free port, and `unix:/run/tenure.sock` a Unix socket."""
    workers: Annotated[int | Literal["auto"], BeforeValidator(_parse_workers)] = 1
    """Worker processes. `auto` is one for each core."""
    admin: AdminSettings = AdminSettings()
    """The port for metrics, health checks and the API."""
    purge: PurgeSettings = PurgeSettings()
    """Purges on the clients' port."""
    tls: TlsSettings | None = None
    """HTTPS for clients. Off if left out."""
    clients: ClientSettings = ClientSettings()
    """Trust, time-outs and limits for client connections."""
    access_log: AccessLogSettings | None = None
    """A line for each request. Off if left out."""
    error_page: ErrorPageFile | None = None
    """The page for errors that Tenure makes, unless the publisher has its own."""
    redis: RedisSettings = RedisSettings()
    """The store."""
    cache: CacheSettings = CacheSettings()
    """The cache's size and its default utility."""
    control: ControlSettings = ControlSettings()
    """The controller. It needs no tuning."""
    classes: dict[Name, ClassSettings] = {}  # noqa: RUF012
    """Named utilities with weights. The class `default` exists unless it is defined here."""
    publishers: dict[Name, PublisherSettings] = {}  # noqa: RUF012
    """The sites that share the cache, by name."""

    @property
    def worker_count(self) -> int:
        if self.workers != "auto":
            return self.workers
        if hasattr(os, "sched_getaffinity"):
            return len(os.sched_getaffinity(0))
        return os.cpu_count() or 1

    @property
    def client_addresses(self) -> list[tuple[tuple[str, ...], Address]]:
        """Every address that clients connect to, each with the key that lists it."""
        secure = self.tls.listen if self.tls else ()
        return [
            *((("listen",), each) for each in self.listen),
            *((("tls", "listen"), each) for each in secure),
        ]

    def client_urls(self, bound: Sequence[Address]) -> list[str]:
        """`bound` has the `client_addresses`, with the ports that they were given."""
        plain = len(self.listen)
        return [f"{'http' if at < plain else 'https'}://{each}" for at, each in enumerate(bound)]

    def classifier(self) -> Classifier:
        return Classifier(
            {name: publisher.class_name for name, publisher in self.publishers.items()},
            {name: publisher.class_rules for name, publisher in self.publishers.items()},
        )

    def router(self) -> Router:
        return Router(
            route for name, publisher in self.publishers.items() for route in publisher.routes(name)
        )
