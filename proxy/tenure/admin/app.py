"""The admin port: metrics, health checks, the API and the status page."""

import logging
import os
import socket
from functools import partial

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler

from tenure.admin import openapi, page
from tenure.admin.guard import Access, Guard
from tenure.admin.operations import OPERATIONS
from tenure.admin.parts import Parts
from tenure.admin.replies import RefusedError, refusal, reply
from tenure.config.errors import StartupError
from tenure.config.settings import Settings
from tenure.config.units import Address
from tenure.manager.overrides import OverrideRefusedError
from tenure.purge.commands import PurgeRefusedError

_LARGEST_BODY = 64 * 1024
_CLOSING_TIME = 5.0

_log = logging.getLogger(__name__)


def _not_about_bad_requests(record: logging.LogRecord) -> bool:
    """aiohttp logs a request that it cannot parse, and its bytes may hold the token."""
    faults = (HttpProcessingError, web.RequestPayloadError)
    return not (record.exc_info and isinstance(record.exc_info[1], faults))


_log.addFilter(_not_about_bad_requests)


class AdminServer:
    def __init__(self, settings: Settings, parts: Parts) -> None:
        self._settings = settings.admin
        self._guard = Guard(settings)
        self.reconfigure = self._guard.reconfigure
        self._app = app = web.Application(
            middlewares=[_uniform_replies, self._guard.middleware], client_max_size=_LARGEST_BODY
        )
        for each in OPERATIONS:
            self._add(each.method, each.path, partial(each.answer, parts), each.access)
        self._add("GET", openapi.PATH, _answer_description, Access.PUBLISHER)
        for path, file in page.FILES.items():
            self._add("GET", path, partial(page.answer_file, *file), Access.PAGE)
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

    def _add(self, method: str, path: str, handler: Handler, access: Access) -> None:
        for each in (method, "HEAD") if method == "GET" else (method,):
            self._guard.access[self._app.router.add_route(each, path, handler)] = access


async def _answer_description(request: web.Request) -> web.Response:
    return reply(openapi.description())


@web.middleware
async def _uniform_replies(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        response = await handler(request)
    except (RefusedError, PurgeRefusedError, OverrideRefusedError) as error:
        response = refusal(error.status, str(error))
    except (web.RequestPayloadError, ConnectionResetError):
        response = refusal(400, "the body is cut short, or is not in its Content-Encoding")
    except web.HTTPClientError as error:
        response = refusal(error.status, error.reason.lower())
        if "Allow" in error.headers:
            response.headers["Allow"] = error.headers["Allow"]
    response.headers["Cache-Control"] = "no-store"
    response.headers["X-Content-Type-Options"] = "nosniff"
    response.headers["Content-Security-Policy"] = page.POLICY
    return response
