"""What all of a worker's client connections share."""

import asyncio
import ssl
from collections.abc import Callable
from time import monotonic
from typing import TYPE_CHECKING, Protocol

from tenure.cache.client_limits import ConnectionLimit
from tenure.cache.exchange import Handler
from tenure.config.server import ClientSettings
from tenure.metrics.declarations import Metrics
from tenure.metrics.families import Cell, HistogramCell
from tenure.rules.faults import ClientFault
from tenure.rules.messages import Request
from tenure.server.access_log import AccessLog
from tenure.server.net.trust import Trust
from tenure.server.net.write_batch import WriteBatch

if TYPE_CHECKING:
    from tenure.server.net.transport import ClientTransport


class Watched(Protocol):
    def check(self, now: float) -> None:
        """Act on any time-out that has passed."""

    def reset(self) -> None: ...


class Frontend:
    """Connections look everything up here each time, so a reload only has to replace it here."""

    def __init__(self, settings: ClientSettings, handler: Handler, metrics: Metrics) -> None:
        self.loop = asyncio.get_running_loop()
        self.writes = WriteBatch(self.loop)
        self.metrics = metrics
        self.tls: ssl.SSLContext | None = None
        self.http2: Callable[[Frontend], ClientTransport] | None = None
        """Makes the protocol object that takes over a connection which speaks HTTP/2."""
        self.access_log: AccessLog | None = None
        self.connections: set[Watched] = set()
        self.tasks: set[asyncio.Task[None]] = set()
        self.connection_limit = ConnectionLimit()
        self.draining = False
        self._cells: dict[tuple[str, str], tuple[Cell, Cell, HistogramCell]] = {}
        self.configure(settings, handler)

    def configure(self, settings: ClientSettings, handler: Handler) -> None:
        self.settings = settings
        self.handler = handler
        self.trust = Trust(settings.trusted_proxies)
        self.connection_limit.configure(settings)

    def use_certificates(self, tls: ssl.SSLContext) -> None:
        self.tls = tls

    def swap_access_log(self, log: AccessLog | None) -> AccessLog | None:
        """Returns the old log, which the caller must close."""
        old, self.access_log = self.access_log, log
        return old

    def add_task(self, task: asyncio.Task[None]) -> None:
        """A drain waits for the task until it is removed."""
        self.tasks.add(task)

    def remove_task(self, task: asyncio.Task[None]) -> None:
        self.tasks.discard(task)

    def begin_draining(self) -> None:
        self.draining = True

    @property
    def crowded(self) -> bool:
        return len(self.connections) > 0.9 * self.settings.max_connections

    @property
    def out_of_body_memory(self) -> bool:
        return self.metrics.body_memory_bytes.labels().value >= self.settings.max_body_memory

    def count_fault(self, fault: ClientFault) -> None:
        self.metrics.client_errors.labels(fault).inc()

    def record(
        self, request: Request, status: int, sent: int, publisher: str, result: str, started: float
    ) -> None:
        seconds = monotonic() - started
        cells = self._cells.get((publisher, result)) or self._find(publisher, result)
        requests, response_bytes, duration = cells
        requests.value += 1
        response_bytes.value += sent
        duration.observe(seconds)
        if (log := self.access_log) is not None:
            log.add(log.line(request, status, sent, publisher, result, seconds))

    def _find(self, publisher: str, result: str) -> tuple[Cell, Cell, HistogramCell]:
        cells = self._cells[publisher, result] = (
            self.metrics.requests.labels(publisher, result),
            self.metrics.response_bytes.labels(publisher, result),
            self.metrics.request_duration.labels(publisher),
        )
        return cells
