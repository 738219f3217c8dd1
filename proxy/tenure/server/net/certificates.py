"""Loads the certificates that HTTPS clients are offered, and again when their files change."""

import asyncio
import logging
import ssl
from collections.abc import Callable
from pathlib import Path

from tenure.config.errors import StartupError
from tenure.config.server import CertificateSettings, TlsSettings

CHECK_SECONDS = 1.0


_log = logging.getLogger(__name__)


class _Certificate:
    def __init__(self, settings: CertificateSettings, http2: bool, may_wait: bool) -> None:
        """With `may_wait`, the files need not exist yet. Raises `ValueError`."""
        self.settings = settings
        self.loaded = False
        self._protocols = ["h2", "http/1.1"] if http2 else ["http/1.1"]
        self._seen = self._tried = self._stamp()
        if may_wait and settings.is_missing:
            _log.warning(
                "HTTPS cannot work for the hosts of %s until it exists", settings.certificate
            )
            self.context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        else:
            self._load()

    def refresh(self) -> bool:
        """Returns whether there is a new context. It reads files, so it may block."""
        before, self._seen = self._seen, self._stamp()
        # Files are left alone until they stop changing, as half of a chain would also load.
        if self._seen != before or self._seen == self._tried:
            return False
        self._tried = self._seen
        try:
            self._load()
        except ValueError as error:
            _log.error("The files of a certificate have changed, but the old one stays: %s", error)
            return False
        _log.info("Loaded the new certificate in %s", self.settings.certificate)
        return True

    def _load(self) -> None:
        context = self.settings.context()
        context.set_alpn_protocols(self._protocols)
        self.context, self.loaded = context, True

    def _stamp(self) -> list[object]:
        return [_stamp(path) for path in (self.settings.certificate, self.settings.key) if path]


def _stamp(path: Path) -> object:
    """It follows links, which certbot and Kubernetes point at new files."""
    try:
        found = path.stat()
    except OSError as error:
        return error.errno
    return found.st_dev, found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns


class Certificates:
    def __init__(self, settings: TlsSettings, old: "Certificates | None" = None) -> None:
        # A mistyped path in a reload must not take away a certificate that is in use.
        served = {each.settings.hosts for each in old._all if each.loaded} if old else set()
        acme = settings.acme_webroot is not None
        try:
            self._all: list[_Certificate] = [
                _Certificate(each, settings.http2, acme and each.hosts not in served)
                for each in settings.certificates
            ]
        except ValueError as error:
            raise StartupError(f"tls.certificates: {error}") from None

    def context(self) -> ssl.SSLContext:
        """Return a context that picks a certificate by the name that the client asks for."""
        by_host = {host: each.context for each in self._all[::-1] for host in each.settings.hosts}
        default = self._all[0].context

        def choose(session: ssl.SSLObject | ssl.SSLSocket, name: str | None, _: object) -> None:
            name = (name or "").lower().removesuffix(".")
            if context := by_host.get(name) or by_host.get("*." + name.partition(".")[2]):
                # OpenSSL calls this again after a HelloRetryRequest, so `default` must stay alive.
                vars(session)["default_context"] = default
                session.context = context

        if len(self._all) > 1:
            default.sni_callback = choose
        return default

    async def watch(self, on_change: Callable[[], None]) -> None:
        while True:
            await asyncio.sleep(CHECK_SECONDS)
            if any(await asyncio.to_thread(lambda: [each.refresh() for each in self._all])):
                on_change()
