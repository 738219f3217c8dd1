"""An HTTP/1 client that tells a whole response from a broken one, and reads at a given pace."""

import contextlib
import http.client
import io
import socket
import ssl
import time

from benchmarks.servers import HOST
from tests.system.messages import Response
from tests.system.pages import KIB

PATIENCE = 40
_PIECE = 64 * KIB


class Client:
    """Keeps one connection to one node, and opens another when that has ended."""

    def __init__(self, node, scheme, *, small_buffer=False):
        self._node, self._scheme, self._small_buffer = node, scheme, small_buffer
        self._socket = self._reader = None
        self._connected = 0.0

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._close()

    @property
    def is_connected(self):
        return self._socket is not None

    def send(self, request):
        began = time.monotonic()
        if not self.is_connected:
            self._connected = began
        response = Response(self._node.number, self._scheme, self._connected, began)
        response.version = request.version
        body = io.BytesIO()
        try:
            if not self.is_connected:
                self._connect()
            self._socket.sendall(_encode(request))
            self._receive(request, response, body)
        except (OSError, EOFError, ValueError, http.client.HTTPException) as error:
            response.ending = "hung" if isinstance(error, TimeoutError) else "broken"
            response.error = repr(error)
        response.body, response.ended = body.getvalue(), time.monotonic()
        closes = response.fields.get("connection") == "close" or request.version == "1.0"
        if closes or response.ending != "whole":
            self._close()
        return response

    def _connect(self):
        self._socket = connect(self._node, self._scheme, "http/1.1", self._small_buffer)
        self._reader = self._socket.makefile("rb")

    def _close(self):
        for each in filter(None, (self._reader, self._socket)):
            each.close()
        self._socket = self._reader = None

    def _receive(self, request, response, body):
        if request.leaves_after == -1:
            time.sleep(sum(request.pauses))
            response.ending = "left"
            return
        version, status, *_ = self._line().split()
        if version not in (b"HTTP/1.0", b"HTTP/1.1"):
            raise ValueError(f"a response begins with {version[:40]}")
        fields = {}
        while line := self._line():
            name, _, value = line.decode("latin-1").partition(":")
            name, value = name.lower(), value.strip()
            fields[name] = f"{fields[name]}, {value}" if name in fields else value
        response.status, response.fields = int(status), fields
        if request.method == "HEAD" or response.status in (204, 304):
            return
        pauses = iter(request.pauses)
        for piece in self._pieces(fields):
            body.write(piece)
            if request.leaves_after is not None and body.tell() > request.leaves_after:
                response.ending = "left"
                return
            if pause := next(pauses, 0):
                time.sleep(pause)

    def _pieces(self, fields):
        if fields.get("transfer-encoding") == "chunked":
            while size := int(self._line(), 16):
                yield from self._exactly(size)
                if self._line():
                    raise ValueError("a chunk is longer than it says")
            self._line()
        elif "content-length" in fields:
            yield from self._exactly(int(fields["content-length"]))
        else:
            yield from iter(lambda: self._reader.read1(_PIECE), b"")

    def _exactly(self, size):
        while size:
            piece = self._reader.read1(min(size, _PIECE))
            if not piece:
                raise EOFError(f"{size} bytes are missing")
            size -= len(piece)
            yield piece

    def _line(self):
        line = self._reader.readline()
        if not line.endswith(b"\r\n"):
            raise EOFError("the connection has ended")
        return line[:-2]


def connect(node, scheme, protocol, small_buffer=False):
    with contextlib.ExitStack() as on_error:
        plain = on_error.enter_context(socket.socket())
        plain.settimeout(PATIENCE)
        plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if small_buffer:
            plain.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _PIECE)
        plain.connect((HOST, node.ports[scheme]))
        on_error.pop_all()
    if scheme == "http":
        return plain
    return node.trust[protocol].wrap_socket(plain, server_hostname=HOST, suppress_ragged_eofs=False)


def _encode(request):
    fields = {"host": request.resource.host, **request.all_fields}
    lines = "".join(f"{name}: {value}\r\n" for name, value in fields.items())
    return f"{request.method} {request.target} HTTP/{request.version}\r\n{lines}\r\n".encode()


def strict_context(authority, protocol):
    """Takes an end without close_notify for an error, which not every Python does by default."""
    context = authority.client_context()
    context.options &= ~getattr(ssl, "OP_IGNORE_UNEXPECTED_EOF", 0)
    context.set_alpn_protocols([protocol])
    return context
