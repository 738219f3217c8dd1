"""Sends a publisher's requests to its origins, and retries them where that is safe."""

import asyncio
import math
import secrets
from collections.abc import AsyncIterator, Callable, Sequence
from dataclasses import dataclass
from time import monotonic

from tenure.config.errors import StartupError
from tenure.config.origin import OriginUrl, ProxySettings
from tenure.metrics.declarations import Metrics
from tenure.origin.balancing import Balancer
from tenure.origin.connection import OriginConnection
from tenure.origin.dialing import OriginDialer, UnixDialer
from tenure.origin.health import keep_checking
from tenure.origin.origin import IDLE_SECONDS, Origin
from tenure.origin.read_buffer import ReadBuffer
from tenure.origin.reply import OriginError, OriginReply
from tenure.origin.resolving import Resolver
from tenure.origin.session import Session
from tenure.origin.transaction import Transaction, Transactions
from tenure.rules.faults import OriginFault
from tenure.rules.forwarding import IDEMPOTENT, origin_fields
from tenure.rules.messages import Fields, Request, Response, field_lines

LOOP_MARK = secrets.token_hex(4).encode()
"""This process puts it in the Via or CDN-Loop of its requests, to recognise one that loops back."""

_MOST_ORIGINS_TRIED = 3
# An origin may close a kept connection just as we use it. A request that could not be sent again
# takes only one that has been idle for less than the shortest keep-alive time in common use.
_SURELY_OPEN_SECONDS = 0.9


@dataclass(frozen=True, slots=True)
class OriginHealth:
    url: str
    healthy: bool
    busy: int


@dataclass(slots=True)
class _OutgoingRequest:
    request: Request
    body: AsyncIterator[bytes] | None
    body_length: int | None
    on_informational: Callable[[Response], None] | None
    session: Session | None
    transaction: Transaction | None = None
    """The latest attempt. It is None if that attempt failed before it had a connection."""

    def may_retry(self, error: OriginError) -> bool:
        """See RFC 9110 section 9.2.2. A time-out is not retried, as the client has waited long."""
        if self.transaction is None:
            return True
        untouched = not (self.transaction.answered or self.transaction.took_content)
        return untouched and error.reason is OriginFault.CLOSED and self.idempotent

    @property
    def idempotent(self) -> bool:
        return self.request.method in IDEMPOTENT


class OriginPool:
    def __init__(
        self,
        publisher: str,
        origins: Sequence[OriginUrl],
        settings: ProxySettings,
        metrics: Metrics,
        resolver: Resolver,
        buffer: ReadBuffer | None = None,
        *,
        via: bool = True,
    ) -> None:
        """A worker gives all its pools the same `resolver` and `buffer`.

        Without `via`, requests get no Via from us, because it stops nginx from compressing.
        """
        buffer = buffer or ReadBuffer()
        try:
            tls = settings.tls.context() if any(url.scheme == "https" for url in origins) else None
        except ValueError as error:
            raise StartupError(f"publishers.{publisher}.proxy.tls: {error}") from None
        self._settings = settings
        self._host = (settings.host or "").encode()
        self.edits = settings.request_edits()
        self._via = via and not (self.edits and self.edits.replaces(b"via"))
        self._publisher = publisher
        self._origins: list[Origin] = []
        for url in origins:
            dialer = (
                UnixDialer(url.host, buffer)
                if url.scheme == "unix"
                else OriginDialer(url, settings, tls, resolver.name(url.host), buffer)
            )
            self._origins.append(Origin(publisher, url, settings, dialer, metrics))
        self._balancer = Balancer(self._origins, settings)
        self._transactions = Transactions()
        self._tasks: list[asyncio.Task[None]] = []
        self._closed = False
        self._duration = metrics.origin_duration.labels(publisher)
        self._busy_errors = metrics.origin_errors.labels(publisher, OriginFault.BUSY)

    def start(self) -> None:
        work = [self._keep_sweeping()]
        if path := self._settings.health.path:
            work += [keep_checking(origin, path) for origin in self._origins]
        self._tasks = [asyncio.create_task(each) for each in work]

    def retire(self) -> None:
        """Another pool takes over the health checks and their metric. Fetches still work."""
        for check in self._tasks[1:]:
            check.cancel()
        for origin in self._origins:
            origin.stop_reporting_health()

    @property
    def in_use(self) -> bool:
        return bool(self._transactions.active) or any(origin.busy for origin in self._origins)

    async def close(self) -> None:
        self._closed = True
        for task in self._tasks:
            task.cancel()
        for transaction in list(self._transactions.active):
            transaction.close()
        for origin in self._origins:
            origin.close_idle(math.inf)
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def health(self) -> list[OriginHealth]:
        return [OriginHealth(str(each.url), each.healthy, each.busy) for each in self._origins]

    async def fetch(
        self,
        request: Request,
        body: AsyncIterator[bytes] | None = None,
        body_length: int | None = None,
        on_informational: Callable[[Response], None] | None = None,
        *,
        on_send: Callable[[], None] | None = None,
    ) -> OriginReply:
        """Raises `OriginError`, or whatever reading `body` raised. The reply must be closed.

        `on_send` is called once, when the fetch has its turn at an origin. A fetch that is
        cancelled before then leaves the queue, and no origin hears of it.
        """
        session = request.session if isinstance(request.session, Session) else None
        outgoing = _OutgoingRequest(request, body, body_length, on_informational, session)
        started = monotonic()
        tried: list[Origin] = []
        may_reuse = True
        while True:
            excluded = tried if session is None or tried else self._origins_to_avoid(session)
            origin = self._balancer.take(excluded) or await self._wait_for_origin(excluded)
            if on_send is not None:
                on_send()
                on_send = None
            try:
                reply = await self._attempt(origin, outgoing, may_reuse)
            except OriginError as error:
                stale = outgoing.transaction is not None and outgoing.transaction.stale
                if may_reuse and stale:
                    may_reuse = False
                else:
                    tried.append(origin)
                exhausted = len(tried) >= min(len(self._origins), _MOST_ORIGINS_TRIED)
                if exhausted or self._closed or not outgoing.may_retry(error):
                    # A closed idle connection counts as a failure only if a client sees it.
                    if stale:
                        origin.note_failure(error)
                    raise
            else:
                self._duration.observe(monotonic() - started)
                if origin.locations is not None:
                    reply.response = origin.locations.rewritten(request, reply.response)
                return reply

    def _origins_to_avoid(self, session: Session) -> list[Origin]:
        """If the session has a connection to one origin, return all the others."""
        known = session.origin_of(self._publisher)
        others = [origin for origin in self._origins if origin.url != known]
        return others if len(others) < len(self._origins) else []

    def _take_kept(self, origin: Origin, outgoing: _OutgoingRequest) -> OriginConnection | None:
        if outgoing.session is not None:
            return outgoing.session.take(self._publisher, origin.url)
        with_content = outgoing.body is not None
        age = IDLE_SECONDS if outgoing.idempotent and not with_content else _SURELY_OPEN_SECONDS
        return origin.take_idle(monotonic() - age, with_content)

    async def _wait_for_origin(self, tried: list[Origin]) -> Origin:
        try:
            return await self._balancer.wait(tried)
        except OriginError:
            self._busy_errors.inc()
            raise

    async def _attempt(
        self, origin: Origin, outgoing: _OutgoingRequest, may_reuse: bool
    ) -> OriginReply:
        origin.requests.inc()
        request, body, outgoing.transaction = outgoing.request, outgoing.body, None
        try:
            kept = self._take_kept(origin, outgoing) if may_reuse else None
            connection = kept or await origin.connect()
        except BaseException as error:
            if isinstance(error, OriginError):
                origin.note_failure(error)
            origin.release()
            raise
        transaction = outgoing.transaction = Transaction(
            origin,
            connection,
            request,
            outgoing.on_informational,
            self._transactions,
            outgoing.session,
        )
        try:
            host = self._host or request.host or origin.authority
            fields = origin_fields(request, host, LOOP_MARK, self._via)
            if self.edits is not None:
                fields = self.edits.for_origin(request.method, fields)
            head = _head(outgoing, fields)
            if body is None:
                return await transaction.send(head)
            chunked, expecting = outgoing.body_length is None, b"expect" in request.headers
            return await transaction.send_with_content(
                head, body, chunked=chunked, expecting=expecting
            )
        except BaseException:
            transaction.close()
            raise

    async def _keep_sweeping(self) -> None:
        shortest = min(self._settings.response_timeout, self._settings.stream_timeout)
        step = min(1.0, max(shortest / 10, 0.01))
        now = monotonic()
        while True:
            await asyncio.sleep(step)
            due, now = now + step, monotonic()
            for transaction in list(self._transactions.active):
                transaction.check(now, max(now - due, 0.0))
            for origin in self._origins:
                origin.close_idle(now - IDLE_SECONDS)


def _head(outgoing: _OutgoingRequest, fields: Fields) -> bytes:
    request = outgoing.request
    if outgoing.body is not None:
        if outgoing.body_length is None:
            fields.append((b"Transfer-Encoding", b"chunked"))
        else:
            fields.append((b"Content-Length", b"%d" % outgoing.body_length))
        if b"expect" in request.headers:
            fields.append((b"Expect", b"100-continue"))
    elif request.method in (b"POST", b"PUT", b"PATCH") or (
        b"content-length" in request.headers and request.method not in (b"GET", b"HEAD")
    ):
        fields.append((b"Content-Length", b"0"))
    return b"%b %b HTTP/1.1\r\n%b\r\n" % (request.method, request.target, field_lines(fields))
