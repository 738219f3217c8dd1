"""Makes one request on each new TLS connection, at little more than the cost of the handshake.

It calls libssl directly. Python's `ssl` encodes and parses a session each time that one is resumed,
which costs the client more than the whole connection costs the server.
"""

import socket
from ctypes import CDLL, c_void_p, create_string_buffer
from ctypes.util import find_library

from benchmarks.servers import HOST, ServerError

_LIBRARY = find_library("ssl")
_SET_SERVER_NAME, _SET_GROUPS = 55, 92
_CLOSED_BOTH_WAYS = 3


class Pointer(c_void_p):
    """As a result type, a subclass is not converted to a plain number."""


class TlsClient:
    """It verifies nothing, and is for one thread."""

    def __init__(self, port: int, resume: bool) -> None:
        self._port, self._resume = port, resume
        self._ssl = ssl = CDLL(_LIBRARY)
        for function in (ssl.TLS_client_method, ssl.SSL_CTX_new, ssl.SSL_new, ssl.SSL_get1_session):
            function.restype = Pointer
        self._context = ssl.SSL_CTX_new(ssl.TLS_client_method())
        # Browsers use this group. A system may prefer a slower one, whose cost would hide all else.
        if ssl.SSL_CTX_ctrl(self._context, _SET_GROUPS, None, b"X25519") != 1:
            raise ServerError("this OpenSSL does not offer X25519")
        self._session: Pointer | None = None
        self._buffer = create_string_buffer(2**14)

    def visit(self, head: bytes) -> bytes:
        """Return the response, and close as soon as it is whole."""
        ssl, response = self._ssl, b""
        with socket.socket() as plain:
            plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            plain.connect((HOST, self._port))
            connection = ssl.SSL_new(self._context)
            ssl.SSL_set_fd(connection, plain.fileno())
            ssl.SSL_ctrl(connection, _SET_SERVER_NAME, None, b"site.example")
            ssl.SSL_set_session(connection, self._session)
            if ssl.SSL_connect(connection) != 1:
                raise ServerError(f"the handshake with port {self._port} failed")
            if self._session is not None and not ssl.SSL_session_reused(connection):
                raise ServerError(f"port {self._port} did not resume a session")
            ssl.SSL_write(connection, head, len(head))
            while (size := ssl.SSL_read(connection, self._buffer, len(self._buffer))) > 0:
                response += self._buffer[:size]
                if _is_whole(response):
                    break
            if self._resume:
                ssl.SSL_SESSION_free(self._session)
                self._session = ssl.SSL_get1_session(connection)
            ssl.SSL_set_shutdown(connection, _CLOSED_BOTH_WAYS)  # Otherwise the session is dropped.
            ssl.SSL_free(connection)
        return response


def _is_whole(response: bytes) -> bool:
    head, _, body = response.partition(b"\r\n\r\n")
    return b"\r\nContent-Length: %d\r\n" % len(body) in head + b"\r\n"
