"""A TLS session, for clients and for origins. It turns bytes into bytes, and does no I/O.

The event loop's own TLS suits neither side. It drops undecrypted bytes if the peer closes
while reading is paused, and it reports a dead peer as a clean end. It cannot begin after a PROXY
header that shares a packet with the handshake, and it hides how much a slow peer has yet to take.
"""

import contextlib
import ssl

RECORD_SIZE = 16 * 2**10
_AT_ONCE = RECORD_SIZE + 4096
"""It leaves room for the head before a body of one record."""


class TlsSession:
    __slots__ = ("_incoming", "_outgoing", "_session", "ended", "error", "established")

    def __init__(self, context: ssl.SSLContext, server_name: str | None = None) -> None:
        """With `server_name` it is the client's end, which `decrypt(b"")` starts."""
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._session = context.wrap_bio(
            self._incoming, self._outgoing, server_name is None, server_name
        )
        self.established = False
        self.ended = False
        """Whether the peer has sent close_notify, which proves that nothing was cut off."""
        self.error: ssl.SSLError | None = None
        """The error that has ended the session, if there was one."""

    @property
    def protocol(self) -> str | None:
        """The protocol that ALPN agreed on."""
        return self._session.selected_alpn_protocol()

    def decrypt(self, data: bytes) -> bytes:
        """Return all the plaintext that precedes any `error`. Send `output()` afterwards."""
        self._incoming.write(data)
        pieces = []
        try:
            if not self.established:
                self._session.do_handshake()
                self.established = True
            while not self.ended and (self._incoming.pending or self._session.pending()):
                pieces.append(self._session.read(RECORD_SIZE))
                self.ended = not pieces[-1]
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLZeroReturnError:
            self.ended = True
        except ssl.SSLError as error:
            self.error = error.with_traceback(None)
        return b"".join(pieces)

    def encrypt(self, data: bytes | memoryview) -> bytes:
        """Raises `ssl.SSLError` if the session has failed or is being renegotiated."""
        if len(data) <= _AT_ONCE:
            self._session.write(data)
            return self._outgoing.read()
        # OpenSSL's buffer grows but never shrinks, so more is encrypted a record at a time.
        view, records = memoryview(data), []
        for start in range(0, len(data), RECORD_SIZE):
            self._session.write(view[start : start + RECORD_SIZE])
            records.append(self._outgoing.read())
        return b"".join(records)

    def output(self) -> bytes:
        """Return the handshake messages and alerts that must be sent to the peer."""
        return self._outgoing.read()

    def close_notify(self) -> bytes:
        """Return the alert that tells the peer that the stream is complete and was not cut."""
        with contextlib.suppress(ssl.SSLError):
            self._session.unwrap()
        return self._outgoing.read()
