"""Takes purges from the admin API and the clients' port, runs them, and accounts for them."""

import asyncio
import json
import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from http import HTTPStatus

from tenure.cache.exchange import Exchange
from tenure.cache.request.purge_detection import PurgeDetector
from tenure.config.settings import Settings
from tenure.metrics.declarations import NO_PUBLISHER, Metrics
from tenure.purge.commands import PurgeRefusedError
from tenure.purge.dialects import read_command
from tenure.purge.planning import Planner
from tenure.purge.refusals import RefusalLog
from tenure.rules.messages import Request, Response
from tenure.rules.purge_senders import why_sender_may_not_purge
from tenure.rules.results import Result
from tenure.rules.routing import host_name
from tenure.store.errors import StoreUnavailableError
from tenure.store.purging.patterns import Pattern
from tenure.store.purging.purges import EVERY_PUBLISHER, Purge, PurgeKind
from tenure.store.store import Store

_log = logging.getLogger(__name__)

_CONCURRENT_PURGES = 4
_ADDRESS_OR_BARE_NAME = re.compile(rb"[\d.]+|\[.*\]|[^.]*")


class Purger:
    def __init__(self, settings: Settings, store: Store, metrics: Metrics) -> None:
        self._store = store
        self._metrics = metrics
        self._refusals = RefusalLog(metrics)
        self._running: set[asyncio.Task[int | None]] = set()
        self.reconfigure(settings)

    def reconfigure(self, settings: Settings) -> None:
        self._allowed = settings.purge.allow
        self._router = settings.router()
        self._planner = Planner(settings, self._router)
        self._detector = PurgeDetector(settings, self._router)
        self._without_wildcards = {
            name for name, each in settings.publishers.items() if not each.purge.wildcards
        }

    async def purge(
        self, kind: PurgeKind, subject: str | Pattern, soft: bool = False, only: str | None = None
    ) -> int:
        """Purge what the API names, and return a count of objects. Raises `PurgeRefusedError`.

        With `only`, that publisher's objects alone are purged.
        """
        requester = "the admin API" if only is None else f"the token of {only}"
        try:
            purges = self._plan_for_operator(kind, subject, soft, only)
        except PurgeRefusedError as error:
            self._refusals.note(f"by {kind}", requester, error)
            raise
        return await self._execute(purges, requester)

    async def answer(self, exchange: Exchange) -> None:
        """Answer a request that `PurgeDetector` has taken for a purge."""
        request = exchange.request
        exchange.publisher = self._router.route(request.host, request.target) or NO_PUBLISHER
        try:
            count = await self._execute(self._plan_for_application(request), request.client)
        except PurgeRefusedError as error:
            exchange.result = Result.ERROR
            await _send(exchange, error.status, {"error": str(error)})
        else:
            exchange.result = Result.BYPASS
            await _send(exchange, 200, {"purged": count})

    def _plan_for_operator(
        self, kind: PurgeKind, subject: str | Pattern, soft: bool, only: str | None
    ) -> list[Purge]:
        try:
            purges = self._planner.for_operator(kind, subject, soft)
        except PurgeRefusedError as error:
            if only is None or error.status != 404:  # A 404 would reveal the other publishers.
                raise
            purges = []
        if only is not None and not (purges := [each for each in purges if each.publisher == only]):
            raise PurgeRefusedError(403, f"this token may purge only what belongs to {only}")
        return purges

    def _plan_for_application(self, request: Request) -> list[Purge]:
        try:
            if reason := why_sender_may_not_purge(request, self._allowed):
                raise PurgeRefusedError(403, reason)
            return [purge for each in self._readings(request) for purge in self._plan(each)]
        except PurgeRefusedError as error:
            line = b"%b %b%b" % (request.method, request.host, request.target)
            self._refusals.note(ascii(line[:200].decode("latin-1")), request.client, error)
            raise

    def _readings(self, request: Request) -> list[Request]:
        """Clients of nginx send PURGE under the purge path too, where a site may have a page."""
        target = self._detector.after_purge_path(request)
        if target is None or request.method not in (b"GET", b"PURGE"):
            return [request]
        meant = replace(request, method=b"PURGE", target=target)
        is_page = request.method == b"PURGE" and self._router.route(request.host, request.target)
        return [meant, request] if is_page else [meant]

    def _plan(self, request: Request) -> list[Purge]:
        wildcards = self._router.route(request.host, request.target) not in self._without_wildcards
        command = read_command(request, wildcards=wildcards, names_site=self._is_site(request))
        return self._planner.for_application(command, request.host)

    def _is_site(self, request: Request) -> bool:
        """Whether Host is a site's name, and not just the address at which the proxy is reached."""
        host = request.host
        if self._router.is_named(host):
            return True
        served = bool(self._router.publishers_under(host, b"/"))
        return served and not _ADDRESS_OR_BARE_NAME.fullmatch(host_name(host))

    async def _execute(self, purges: Sequence[Purge], requester: str) -> int:
        if not purges:  # The config has no publishers.
            return 0
        # A requester who stops waiting must not leave the purge half done.
        task = asyncio.create_task(self._record(purges, requester))
        self._running.add(task)
        task.add_done_callback(self._running.discard)
        total = await asyncio.shield(task)
        if total is None:
            raise PurgeRefusedError(
                503,
                "the purge could not be recorded, because the store is unavailable. This worker "
                "will repeat it when the store returns; send it again to be sure",
            )
        return total

    async def _record(self, purges: Sequence[Purge], requester: str) -> int | None:
        kind, purges = purges[0].kind, list(self._planner.combined(purges))
        # Each is tried even after one fails, because the store retries only those it was given.
        counts: list[int | None] = []
        for start in range(0, len(purges), _CONCURRENT_PURGES):
            counts += await asyncio.gather(
                *map(self._try, purges[start : start + _CONCURRENT_PURGES])
            )
        if None in counts:
            self._metrics.purges.labels(kind, "failed").inc()
            _log.warning("Purge by %s from %s could not be recorded", kind, requester)
            return None
        total = sum(filter(None, counts))
        self._metrics.purges.labels(kind, "recorded").inc()
        _log.info("Purge by %s from %s; objects affected: %d", kind, requester, total)
        return total

    async def _try(self, purge: Purge) -> int | None:
        try:
            count = await self._store.purge(purge)
        except StoreUnavailableError:
            return None
        label = NO_PUBLISHER if purge.publisher == EVERY_PUBLISHER else purge.publisher
        self._metrics.purged_objects.labels(label).inc(count)
        return count


async def _send(exchange: Exchange, status: int, content: dict[str, object]) -> None:
    body = json.dumps(content).encode() + b"\n"
    fields = [(b"Content-Type", b"application/json"), (b"Cache-Control", b"no-store")]
    exchange.start(Response(status, HTTPStatus(status).phrase.encode(), fields), len(body))
    await exchange.write(body)
    exchange.finish()
