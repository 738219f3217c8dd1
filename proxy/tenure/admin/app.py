"""The admin port: metrics, health checks and the API."""

import asyncio
import logging
import os
import socket
from collections.abc import Awaitable, Callable
from functools import partial

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler

from tenure.admin.guard import guard
from tenure.admin.purge import answer_purge
from tenure.admin.replies import refusal, reply
from tenure.cache.purging import Purger
from tenure.config.errors import StartupError
from tenure.config.settings import Settings
from tenure.config.units import Address
from tenure.metrics import export
from tenure.metrics.declarations import Metrics
from tenure.store.store import Store

_LARGEST_BODY = 64 * 1024
_CLOSING_TIME = 5.0

_log = logging.getLogger(__name__)


def _not_about_bad_requests(record: logging.LogRecord) -> bool:
    """aiohttp logs a request that it cannot parse, and its bytes may hold the token."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))


_log.addFilter(_not_about_bad_requests)


class AdminServer:
    """`collect` replaces this worker's own metrics, for a caller that has several workers'."""

    def __init__(
        self,
        settings: Settings,
        store: Store,
        purger: Purger,
        metrics: Metrics,
        ready: Callable[[], bool],
        collect: Callable[[], Awaitable[export.Snapshot]] | None = None,
    ) -> None:
        self._settings = settings.admin
        self._store = store
        self._metrics = metrics
        self._ready = ready
        self._collect = collect
        app = web.Application(
            middlewares=[_uniform_replies, guard(settings.admin.token)],
            client_max_size=_LARGEST_BODY,
        )
        app.router.add_get("/metrics", self._answer_metrics)
        app.router.add_get("/healthz", self._answer_health)
        app.router.add_get("/readyz", self._answer_readiness)
        app.router.add_post("/api/v1/purge", partial(answer_purge, purger))
        self._runner = web.AppRunner(
            app, access_log=None, logger=_log, shutdown_timeout=_CLOSING_TIME
        )

    @property
    def address(self) -> Address:
        return Address(*self._runner.addresses[0][:2])

    async def start(self, shared: socket.socket | None = None) -> None:
        """Listen on `admin.listen`, or on a socket that a supervisor has bound to it."""
        listen = self._settings.listen
        if not listen.is_loopback and self._settings.token is None:
            raise StartupError(f"The admin port needs admin.token to listen on {listen}.")
        await self._runner.setup()
        try:
            if shared is None:
                await web.TCPSite(self._runner, listen.host, listen.port).start()
            else:
                await web.SockSite(self._runner, shared).start()
        except OSError as error:
            await self._runner.cleanup()
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            raise StartupError(
                f"Cannot open the admin port on {listen}: {cause}.\n"
                "  Choose another address with --admin or admin.listen, or stop what is using it."
            ) from None

    async def close(self) -> None:
        if self._runner.server is not None:
            await self._runner.cleanup()

    async def _answer_metrics(self, request: web.Request) -> web.Response:
        values = await self._collect() if self._collect else export.snapshot(self._metrics)
        # With many publishers this takes long enough to hold up clients.
        body = await asyncio.to_thread(export.render, values)
        return web.Response(body=body, headers={"Content-Type": export.CONTENT_TYPE})

    async def _answer_health(self, request: web.Request) -> web.Response:
        return reply({"alive": True})

    async def _answer_readiness(self, request: web.Request) -> web.Response:
        # Requests are answered without the store, so its outage must not take every node out.
        ready = self._ready()
        return reply({"ready": ready, "store": self._store.available}, 200 if ready else 503)


@web.middleware
async def _uniform_replies(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        response = await handler(request)
    except web.HTTPClientError as error:
        response = refusal(error.status, error.reason.lower())
        if "Allow" in error.headers:
            response.headers["Allow"] = error.headers["Allow"]
    response.headers["Cache-Control"] = "no-store"
    response.headers["X-Content-Type-Options"] = "nosniff"
    return response
