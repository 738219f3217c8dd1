"""An HTTP/1 client that tells a whole response from a broken one, and reads at a given pace."""

import http.client
import io
import socket
import ssl
import time
from dataclasses import dataclass, field

from benchmarks.servers import HOST
from tests.system.model import ANONYMOUS, KIB, Resource

PATIENCE = 40
_PIECE = 64 * KIB


@dataclass(frozen=True)
class Request:
    resource: Resource
    method: str = "GET"
    version: str = "1.1"
    variant: str = ""
    user: str = ANONYMOUS
    spans: tuple = ()
    """The ranges asked for, as `model.resolve` takes them."""
    fields: dict = field(default_factory=dict)
    pauses: tuple[float, ...] = ()
    """Seconds to wait before each of the first reads of the body."""
    leaves_after: int | None = None
    """Bytes of the body after which the client leaves. At -1 it leaves before the head."""

    def __str__(self):
        pace = f"pauses {sum(self.pauses):.1f} s, leaves after {self.leaves_after}"
        return f"    {self.resource}\n    {self.encode()!r}, as {self.user}, {pace}"

    def encode(self):
        fields = {"host": self.resource.host, **self.fields}
        if self.spans:
            spans = (["" if end is None else str(end) for end in span] for span in self.spans)
            fields["range"] = "bytes=" + ",".join(map("-".join, spans))
        lines = "".join(f"{name}: {value}\r\n" for name, value in fields.items())
        return f"{self.method} {self.resource.path} HTTP/{self.version}\r\n{lines}\r\n".encode()


@dataclass
class Response:
    node: int
    scheme: str
    connected: float
    began: float
    ended: float = 0.0
    status: int | None = None
    fields: dict = field(default_factory=dict)
    body: bytes = b""
    ending: str = "whole"
    """`whole`, `left` if the client did, `hung` if its patience ran out, or else `broken`."""
    error: str = ""

    def __str__(self):
        return (
            f"    {self.status} from node {self.node} by {self.scheme}, {len(self.body)} bytes, "
            f"{self.ending} after {self.ended - self.began:.3f} s {self.error}\n    {self.fields}"
        )

    @property
    def cache_status(self):
        return self.fields.get("cache-status", "")

    @property
    def ends_by_close(self):
        return not self.fields.keys() & {"content-length", "transfer-encoding"}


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
        body = io.BytesIO()
        try:
            if not self.is_connected:
                self._connect()
            self._socket.sendall(request.encode())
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
        self._socket = socket.socket()
        self._socket.settimeout(PATIENCE)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if self._small_buffer:
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _PIECE)
        self._socket.connect((HOST, self._node.ports[self._scheme]))
        if self._scheme == "https":
            self._socket = self._node.trust.wrap_socket(
                self._socket, server_hostname=HOST, suppress_ragged_eofs=False
            )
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


def strict_context(authority):
    """Takes an end without close_notify for an error, which not every Python does by default."""
    context = authority.client_context()
    context.options &= ~getattr(ssl, "OP_IGNORE_UNEXPECTED_EOF", 0)
    return context
