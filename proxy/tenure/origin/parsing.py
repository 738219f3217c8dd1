"""Parses an origin's response, and any 1xx responses before it. It does no I/O."""

from typing import Protocol

from tenure.origin.chunks import EMPTY_LINE, ChunkDecoder
from tenure.origin.heads import (
    InvalidResponseError,
    ResponseHead,
    read_any_head,
    read_framing,
    read_usual_head,
)
from tenure.rules.forwarding import client_fields, members
from tenure.rules.messages import Fields, Response, index_fields

MAX_HEAD_SIZE = 256 * 2**10

_USUAL_HEAD_SIZE = 8 * 2**10
_HEADS_IN_A_FEED = range(16)


class ResponseEvents(Protocol):
    def on_interim(self, response: Response) -> None: ...

    def on_head(self, status: int, reason: bytes, fields: Fields, length: int | None) -> None: ...

    def on_content(self, data: bytes) -> None: ...


class ResponseParser:
    """Parses the response to one request."""

    __slots__ = (
        "_chunks",
        "_for_head",
        "_for_upgrade",
        "_has_head",
        "_head_bytes_left",
        "_held",
        "_left",
        "_postponed",
        "body_may_follow",
        "complete",
        "ends_at_close",
        "reusable",
    )

    def __init__(self, *, for_head: bool, for_upgrade: bool) -> None:
        self._for_head = for_head
        self._for_upgrade = for_upgrade
        self._held: bytearray | None = None
        self._head_bytes_left = MAX_HEAD_SIZE
        self._has_head = self._postponed = False
        self._chunks: ChunkDecoder | None = None
        self._left = 0
        self.ends_at_close = self.complete = False
        self.reusable = False
        """Whether the origin keeps the connection open, and has sent nothing past the response."""
        self.body_may_follow = False
        """Whether a body that is not allowed may still follow, and be read as the next response."""

    def feed(self, data: bytes, events: ResponseEvents) -> bytes:
        """Raises `InvalidResponseError`.

        One feed does a bounded amount of work. It returns the bytes that it has left for the next.
        """
        if not self._has_head:
            data = self._read_heads(data, events)
            if not (self._has_head and data):
                return data
        if not self.complete:
            data = self._read_body(data, events)
        if not self.complete:
            return data
        if data and data not in (b"\r\n", b"\n"):
            self.reusable = False
        return b""

    def forbid_reuse(self) -> None:
        self.reusable = False

    def _read_heads(self, data: bytes, events: ResponseEvents) -> bytes:
        for _ in _HEADS_IN_A_FEED:
            size = 0 if self._held else data.find(b"\r\n\r\n", 0, _USUAL_HEAD_SIZE) + 4
            if 3 < size <= self._head_bytes_left and (head := read_usual_head(data[: size - 2])):
                self._head_bytes_left -= size
                data = data[size:]
            else:
                head, data = self._take_head(data)
            if head is None:
                break
            version, status, reason, received = head
            headers = index_fields(received)
            fields = client_fields(received, headers, version)
            if status < 200 and status != 101:
                events.on_interim(Response(status, reason, fields))
                continue
            self._has_head = True
            events.on_head(status, reason, fields, self._frame(version, status, received, headers))
            break
        return data

    def _take_head(self, data: bytes) -> tuple[ResponseHead | None, bytes]:
        """Return the head, once it has ended, and what follows it."""
        held = self._held
        # Only the new bytes are searched, or a head sent byte by byte would take quadratic time.
        text = data.lstrip(b"\r\n \t") if held is None else bytes(held[-2:]) + data
        end = EMPTY_LINE.search(text)
        rest = text[end.end() :] if end else b""
        size = len(data) - len(rest)
        # A large head is costly, so it is left for a feed of its own.
        large = end is not None and size + len(held or b"") > _USUAL_HEAD_SIZE
        self._postponed = large and not self._postponed
        if self._postponed:
            return None, data
        self._head_bytes_left -= size
        if self._head_bytes_left < 0:
            raise InvalidResponseError(f"its head is over {MAX_HEAD_SIZE} bytes")
        if end is None:
            self._hold(text if held is None else data)
            return None, b""
        self._held = None
        head = text[: end.start() + 1]
        return read_any_head(head if held is None else bytes(held[:-2]) + head), rest

    def _hold(self, data: bytes) -> None:
        if data:
            held = self._held = self._held or bytearray()
            held += data
            if not b"HTTP/".startswith(held[:5].upper()):
                raise InvalidResponseError("its status line is not that of HTTP/1")

    def _frame(
        self, version: bytes, status: int, fields: Fields, headers: dict[bytes, bytes]
    ) -> int | None:
        """Work out where the body ends, and return its stated length."""
        connection = headers.get(b"connection", b"")
        options = [connection] if connection in (b"", b"keep-alive") else members(connection)
        if status == 101:
            to_websocket = headers.get(b"upgrade", b"").lower() == b"websocket"
            if not (self._for_upgrade and to_websocket and b"upgrade" in options):
                raise InvalidResponseError("it switches to a protocol that was not asked for")
            self.ends_at_close = True
            return None
        self.reusable = b"close" not in options and (
            version == b"1.1" or (b"keep-alive" in options and b"transfer-encoding" not in headers)
        )
        if self._for_head or status in (204, 304):
            return self._frame_no_body(status, fields, headers)
        length, chunked = read_framing(fields, headers)
        if length is not None:
            self._left, self.complete = length, not length
        elif chunked:
            self._chunks = ChunkDecoder(MAX_HEAD_SIZE)
        else:
            self.ends_at_close, self.reusable = True, False
        return length

    def _frame_no_body(
        self, status: int, fields: Fields, headers: dict[bytes, bytes]
    ) -> int | None:
        """These responses end with their heads, whatever their fields say."""
        self.complete = True
        try:
            length, _ = read_framing(fields, headers)
        except InvalidResponseError:
            length, self.reusable = None, False
        self.body_may_follow = self._for_head or bool(length) or b"transfer-encoding" in headers
        return 0 if status == 204 else length

    def _read_body(self, data: bytes, events: ResponseEvents) -> bytes:
        if self._chunks is not None:
            content, rest = self._chunks.feed(data)
            self.complete = self._chunks.complete
        elif self.ends_at_close:
            content, rest = data, b""
        else:
            content, rest = data[: self._left], data[self._left :]
            self._left -= len(content)
            self.complete = not self._left
        if content:
            events.on_content(content)
        return rest
