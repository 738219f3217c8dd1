"""Loads the certificates that HTTPS clients are offered."""

import ssl

from tenure.config.errors import StartupError
from tenure.config.server import TlsSettings

_SPOKEN = ("http/1.1",)
"""The protocols that ALPN may offer, in order of preference."""


def server_context(settings: TlsSettings) -> ssl.SSLContext:
    """Return a context that picks a certificate by the name that the client asks for."""
    try:
        contexts = [each.context() for each in settings.certificates]
    except ValueError as error:
        raise StartupError(f"tls.certificates: {error}") from None
    by_host: dict[str, ssl.SSLContext] = {}
    protocols = [name for name in _SPOKEN if settings.http2 or name != "h2"]
    for each, context in zip(settings.certificates, contexts, strict=True):
        context.set_alpn_protocols(protocols)
        for host in each.hosts:
            by_host.setdefault(host, context)

    def choose(session: ssl.SSLObject | ssl.SSLSocket, name: str | None, _: object) -> None:
        name = (name or "").lower().removesuffix(".")
        if context := by_host.get(name) or by_host.get("*." + name.partition(".")[2]):
            session.context = context

    contexts[0].sni_callback = choose
    return contexts[0]
