"""TLS for clients.

The event loop's own TLS cannot begin after a PROXY header that shares a packet with the handshake,
and hides how much a slow client has yet to take. So a session here only turns bytes into bytes, and
the connection keeps the socket.
"""

import contextlib
import ssl

from tenure.config.errors import StartupError
from tenure.config.server import TlsSettings

_RECORD = 16 * 2**10


def server_context(settings: TlsSettings) -> ssl.SSLContext:
    """A context that picks a certificate by the name that the client asks for."""
    try:
        contexts = [each.context() for each in settings.certificates]
    except ValueError as error:
        raise StartupError(f"tls.certificates: {error}") from None
    by_host: dict[str, ssl.SSLContext] = {}
    for each, context in zip(settings.certificates, contexts, strict=True):
        for host in each.hosts:
            by_host.setdefault(host, context)

    def choose(session: ssl.SSLObject | ssl.SSLSocket, name: str | None, _: object) -> None:
        name = (name or "").lower().removesuffix(".")
        if context := by_host.get(name) or by_host.get("*." + name.partition(".")[2]):
            session.context = context

    contexts[0].sni_callback = choose
    return contexts[0]


class TlsSession:
    __slots__ = ("_incoming", "_outgoing", "_session", "ended", "established")

    def __init__(self, context: ssl.SSLContext) -> None:
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._session = context.wrap_bio(self._incoming, self._outgoing, server_side=True)
        self.established = False
        self.ended = False
        """Whether the client has said that it will send no more."""

    def decrypt(self, data: bytes) -> bytes:
        """Raises `ssl.SSLError`. Either way, send `output()` afterwards."""
        self._incoming.write(data)
        pieces = []
        try:
            if not self.established:
                self._session.do_handshake()
                self.established = True
            while not self.ended and (self._incoming.pending or self._session.pending()):
                pieces.append(self._session.read(_RECORD))
                self.ended = not pieces[-1]
        except ssl.SSLWantReadError:
            pass
        return b"".join(pieces)

    def encrypt(self, data: bytes) -> bytes:
        # Piece by piece, because OpenSSL's buffer never shrinks from the most that it has held.
        view, records = memoryview(data), []
        for start in range(0, len(data), _RECORD):
            self._session.write(view[start : start + _RECORD])
            records.append(self._outgoing.read())
        return b"".join(records)

    def output(self) -> bytes:
        """What the protocol itself has to say: its handshake and its alerts."""
        return self._outgoing.read()

    def farewell(self) -> bytes:
        """The alert by which a client tells a whole response from one that was cut."""
        with contextlib.suppress(ssl.SSLError):
            self._session.unwrap()
        return self._outgoing.read()
