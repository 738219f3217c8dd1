"""The answers that come from the config: ACME challenges, redirects and error pages."""

import asyncio
import logging
import os
import stat
from functools import cache
from pathlib import Path

from tenure.cache.deliver.errors import error_response, own_head
from tenure.cache.exchange import WholeResponse
from tenure.config.error_page import ErrorPage
from tenure.config.settings import Settings
from tenure.metrics.declarations import NO_PUBLISHER
from tenure.rules import cache_status
from tenure.rules.canonical import Redirects, challenge_token
from tenure.rules.messages import Request
from tenure.rules.results import Result

_log = logging.getLogger(__name__)

_LARGEST_CHALLENGE = 4096


class LocalAnswers:
    def __init__(self, settings: Settings) -> None:
        tls, read = settings.tls, cache(_read_page)
        self._webroot = tls.acme_webroot if tls else None
        self.error_pages = {NO_PUBLISHER: read(settings.error_page)}
        """Each publisher's page, by its name."""
        self._redirects: dict[str, Redirects] = {}
        self._warned = False
        port = next((each.port for each in tls.listen if each.port), None) if tls else None
        for name, publisher in settings.publishers.items():
            self.error_pages[name] = read(publisher.error_page or settings.error_page)
            if (wanted := publisher.redirect).https or wanted.host:
                host = wanted.host.encode() if wanted.host else None
                self._redirects[name] = Redirects(wanted.https, host, wanted.https_port, port)

    def is_challenge(self, request: Request) -> bool:
        return self._webroot is not None and challenge_token(request) is not None

    async def challenge(self, request: Request) -> WholeResponse:
        """An unknown token is not passed on, because a cached 404 would hide the file later."""
        status = cache_status.generated("acme_challenge")
        path = Path(f"{self._webroot}/.well-known/acme-challenge/{challenge_token(request)}")
        try:
            content = await asyncio.to_thread(_read_challenge, path)
        except OSError as error:
            if not isinstance(error, FileNotFoundError):
                _log.warning("cannot serve the ACME challenge %s: %s", path, error)
            return error_response(request, NO_PUBLISHER, 404, "there is no such challenge.", status)
        head, body = own_head(200, status, len(content)), content * (request.method == b"GET")
        return WholeResponse(head, [], body, NO_PUBLISHER, Result.BYPASS)

    def redirect(self, request: Request, publisher: str) -> WholeResponse | None:
        redirects = self._redirects.get(publisher)
        if redirects is None or (location := redirects.location(request)) is None:
            return None
        status = cache_status.generated("redirect")
        if not (request.host or redirects.host):
            explanation = "this site needs HTTPS, and a Host to redirect to."
            return error_response(request, publisher, 400, explanation, status)
        if redirects.https and request.scheme == b"http":
            self._warn_of_loop(request)
        # After a 301, a client may change any other method to GET (RFC 9110 section 15.4.2).
        head = own_head(301 if request.method in (b"GET", b"HEAD") else 308, status, 0)
        return WholeResponse(head, [(b"Location", location)], b"", publisher, Result.BYPASS)

    def _warn_of_loop(self, request: Request) -> None:
        if request.headers.get(b"x-forwarded-proto") == b"https" and not self._warned:
            self._warned = True
            _log.warning(
                "%s says that a request came by HTTPS, but is not believed. If it is a balancer, "
                "list it in clients.trusted_proxies, or redirects to HTTPS will loop.",
                request.peer,
            )


def _read_page(path: Path | None) -> ErrorPage | None:
    try:
        return ErrorPage.read(path) if path else None
    except ValueError as error:  # The file has changed since the config was checked.
        _log.warning("error_page: %s. Errors are plain text until a reload.", error)
        return None


def _read_challenge(path: Path) -> bytes:
    """A link could lead to a file that only the proxy may read, and a pipe would block."""
    descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
    try:
        found = os.fstat(descriptor)
        if not stat.S_ISREG(found.st_mode) or found.st_size > _LARGEST_CHALLENGE:
            raise OSError(f"it is not a plain file of at most {_LARGEST_CHALLENGE} bytes")
        return os.read(descriptor, _LARGEST_CHALLENGE)
    finally:
        os.close(descriptor)
