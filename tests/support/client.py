"""A small HTTP/1.1 client that sends exactly what it is told to, and hides nothing."""

import asyncio
import contextlib
import socket
import struct
from dataclasses import dataclass, field


class BrokenTransferError(Exception):
    """The body ended before its framing said so, or with a reset."""


@dataclass
class Message:
    line: str
    fields: list
    """(name, value) as sent, in Latin-1."""
    body: bytes = b""

    @property
    def headers(self):
        """By lower-case name, with repeated lines joined."""
        names = dict.fromkeys(name.lower() for name, _ in self.fields)
        return {name: ", ".join(self.all(name)) for name in names}

    def all(self, name):
        return [value for each, value in self.fields if each.lower() == name.lower()]


@dataclass
class Reply(Message):
    interim: list = field(default_factory=list)

    @property
    def status(self):
        return int(self.line.split()[1])


def encode_head(line, fields):
    lines = [line, *(f"{name}: {value}" for name, value in fields), "", ""]
    return "\r\n".join(lines).encode("latin-1")


def as_fields(headers):
    return list(headers.items() if isinstance(headers, dict) else headers or ())


def chunk(data):
    return b"%x\r\n%b\r\n" % (len(data), data)


async def read_head(reader):
    line, *lines = (await reader.readuntil(b"\r\n\r\n")).decode("latin-1").split("\r\n")[:-2]
    return line, [(name, value.strip(" ")) for name, value in (x.split(":", 1) for x in lines)]


async def read_pieces(reader, headers, to_close):
    try:
        if headers.get("transfer-encoding") == "chunked":
            while size := int(await reader.readuntil(b"\r\n"), 16):
                yield (await reader.readexactly(size + 2))[:-2]
            await reader.readexactly(2)
        elif "content-length" in headers:
            left = int(headers["content-length"])
            while left:
                if not (piece := await reader.read(left)):
                    raise BrokenTransferError(f"{left} bytes are missing")
                left -= len(piece)
                yield piece
        elif to_close:
            while piece := await reader.read(2**20):
                yield piece
    except (asyncio.IncompleteReadError, ConnectionError) as error:
        raise BrokenTransferError(repr(error)) from None


def reset(writer):
    with contextlib.suppress(OSError, AttributeError):
        handle = writer.get_extra_info("socket")
        handle.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    writer.transport.abort()


class Client:
    """One connection: `async with Client(port) as client`. Leaving the block resets it."""

    def __init__(self, port, host="site.example", **options):
        self.port, self.host, self._options = port, host, options

    async def __aenter__(self):
        self.reader, self.writer = await asyncio.open_connection(
            "127.0.0.1", self.port, limit=2**20, **self._options
        )
        return self

    @property
    def transport(self):
        return self.writer.transport

    async def connect_stalled(self):
        """In place of `async with`. It reads nothing until `resume`, and its socket is small."""
        narrow = socket.socket()
        narrow.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 16 * 2**10)
        narrow.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 1000)
        narrow.connect(("127.0.0.1", self.port))
        self.reader, self.writer = await asyncio.open_connection(sock=narrow, **self._options)
        await asyncio.sleep(0)  # The loop begins to read a turn late.
        self.writer.transport.pause_reading()
        return self

    def resume(self):
        self.writer.transport.resume_reading()
        return self

    async def __aexit__(self, *_):
        self.leave()

    def leave(self):
        reset(self.writer)

    def write(self, data):
        self.writer.write(data)

    def send(self, target="/", headers=None, *, method="GET", body=None, version="1.1"):
        """Adds Host, and Content-Length for a body, unless `headers` has them."""
        fields = as_fields(headers)
        names = {name.lower() for name, _ in fields}
        if "host" not in names:
            fields.insert(0, ("Host", self.host))
        if body is not None and not names & {"content-length", "transfer-encoding"}:
            fields.append(("Content-Length", len(body)))
        self.write(encode_head(f"{method} {target} HTTP/{version}", fields) + (body or b""))

    async def next_head(self):
        """The next head, even if it is a 1xx."""
        return Reply(*await read_head(self.reader))

    async def head(self):
        interim = []
        while (reply := await self.next_head()).status < 200 and reply.status != 101:
            interim.append(reply)
        reply.interim = interim
        return reply

    def pieces(self, reply):
        """The body as it arrives. Raises `BrokenTransferError`."""
        return read_pieces(self.reader, reply.headers, to_close=True)

    async def response(self, method="GET"):
        reply = await self.head()
        if method != "HEAD" and reply.status not in (101, 204, 304):
            reply.body = b"".join([piece async for piece in self.pieces(reply)])
        return reply

    async def request(self, target="/", headers=None, *, method="GET", **more):
        self.send(target, headers, method=method, **more)
        return await self.response(method)

    async def is_closed(self):
        """Waits for the end of the connection. False if more bytes come first."""
        with contextlib.suppress(ConnectionError):
            return await self.reader.read(1) == b""
        return True


async def fetch(port, target="/", headers=None, **more):
    """One request, on a connection of its own."""
    async with Client(port) as client:
        return await client.request(target, headers, **more)
