"""Keeps the idle connections of one origin, and tracks its load and its health."""

import logging
import math
import ssl
from collections import deque
from collections.abc import Callable
from time import monotonic

from tenure.config.origin import OriginUrl, ProxySettings
from tenure.metrics.declarations import STATUS_CLASSES, Metrics
from tenure.metrics.families import Cell
from tenure.origin.connection import OriginConnection
from tenure.origin.dialing import OriginDialer, UnixDialer
from tenure.origin.reply import OriginError
from tenure.origin.session import Session
from tenure.origin.timeouts import fair_timeout
from tenure.rules.faults import OriginFault
from tenure.rules.locations import LocationRewriter

IDLE_SECONDS = 30.0
_SECONDS_BETWEEN_WARNINGS = 10.0

_log = logging.getLogger(__name__)


class Origin:
    def __init__(
        self,
        publisher: str,
        url: OriginUrl,
        settings: ProxySettings,
        dialer: OriginDialer | UnixDialer,
        metrics: Metrics,
    ) -> None:
        self.url = url
        self.settings = settings
        self.authority = url.authority.encode()
        self.locations = (
            LocationRewriter(settings.host.encode(), url.scheme.encode(), self.authority)
            if settings.host and settings.rewrite_location
            else None
        )
        self.busy = 0
        """The number of requests that count toward the connection limit."""
        self._on_available: Callable[[], None] = lambda: None
        self.healthy = True
        self._next_trial = math.inf
        """The time at which an unhealthy origin gets one request, to see whether it is back."""
        self.requests = metrics.origin_requests.labels(publisher, str(url))
        self.dialer = dialer
        self._publisher = publisher
        self._responses = [
            metrics.origin_responses.labels(publisher, each) for each in STATUS_CLASSES
        ]
        self._errors = metrics.origin_errors
        self._up = metrics.origin_up.labels(publisher, str(url))
        self._up.set(1)
        # An origin that ignores a body reads it as another request, and answers that too. So a
        # connection that has carried content is kept apart, and brings nothing into the cache.
        self._idle: tuple[deque[OriginConnection], ...] = (deque(), deque())
        self._failed_requests = self._failed_checks = 0
        self._next_warning = 0.0

    def call_when_available(self, callback: Callable[[], None]) -> None:
        """`callback` is called whenever the origin may be able to take one more request."""
        self._on_available = callback

    def is_usable(self, now: float) -> bool:
        return self.healthy or now >= self._next_trial

    def acquire(self) -> None:
        """Count one more request toward the connection limit, until `release` is called."""
        self.busy += 1
        if not self.healthy and (now := monotonic()) >= self._next_trial:
            self._next_trial = now + self.settings.health.interval

    def release(self) -> None:
        self.busy -= 1
        self._on_available()

    def take_idle(self, since: float, with_content: bool) -> OriginConnection | None:
        """Return the most recently used connection, if it became idle after `since`."""
        idle = self._idle[with_content]
        while idle and idle[-1].idle_since > since:
            connection = idle.pop()
            if connection.open and self.dialer.is_current(connection):
                return connection
            connection.abort()
        return None

    async def connect(self) -> OriginConnection:
        for idle in self._idle:
            while idle and self.busy + sum(map(len, self._idle)) > self.settings.max_connections:
                idle.popleft().abort()
        try:
            async with fair_timeout(self.settings.connect_timeout):
                return await self.dialer.dial()
        except TimeoutError:
            raise OriginError(OriginFault.CONNECT_TIMEOUT, "connecting took too long") from None
        except ssl.SSLError as error:
            raise OriginError(OriginFault.TLS, f"TLS failed: {error}") from None
        except OSError as error:
            raise OriginError(OriginFault.UNREACHABLE, f"cannot connect: {error}") from None

    def keep(
        self, connection: OriginConnection, with_content: bool, session: Session | None
    ) -> None:
        connection.mark_idle()
        if session is None:
            self._idle[with_content].append(connection)
        else:
            session.keep(self._publisher, self.url, connection)

    def close_idle(self, before: float) -> None:
        for idle in self._idle:
            while idle and idle[0].idle_since < before:
                idle.popleft().abort()

    def stop_reporting_health(self) -> None:
        self._up = Cell()

    def note_response(self, status: int) -> None:
        # RFC 9110 section 15: a status above 599 is to be taken for a 5xx.
        self._responses[min(status, 599) // 100 - 1].inc()
        self._failed_requests = 0
        if not self.healthy and self.settings.health.path is None:
            self._mark_up()

    def note_failure(self, error: OriginError) -> None:
        self._errors.labels(self._publisher, error.reason).inc()
        if (now := monotonic()) >= self._next_warning:
            self._next_warning = now + _SECONDS_BETWEEN_WARNINGS
            _log.warning("origin %s of %s: %s", self.url, self._publisher, error)
        self._failed_requests += 1
        if self._failed_requests >= self.settings.health.failures:
            self._mark_down(str(error))

    def note_check(self, problem: str | None) -> None:
        self._failed_checks = self._failed_checks + 1 if problem else 0
        if problem and self._failed_checks >= self.settings.health.failures:
            self._mark_down(f"health check: {problem}")
        elif not problem and not self.healthy:
            self._mark_up()

    def _mark_down(self, why: str) -> None:
        if self.healthy:
            _log.warning("origin %s of %s is down (%s)", self.url, self._publisher, why)
        self.healthy = False
        self._up.set(0)
        if self.settings.health.path is None:
            self._next_trial = monotonic() + self.settings.health.interval

    def _mark_up(self) -> None:
        _log.info("origin %s of %s is up again", self.url, self._publisher)
        self.healthy = True
        self._failed_requests = 0
        self._up.set(1)
        self._on_available()
