"""An origin's responses, each with the interim ones before it. No I/O."""

import re
from typing import Protocol

import httptools

from tenure.rules.forwarding import client_fields, members
from tenure.rules.messages import Fields, Response, index_fields

MAX_HEAD_SIZE = 256 * 2**10

# We never offer these (with TE), and a body that lost its label could not be read.
_COMPRESSIONS = frozenset(b"gzip x-gzip deflate compress x-compress br zstd".split())
_CONTROL = re.compile(rb"[\x00-\x08\x0a-\x1f\x7f]")


class InvalidResponseError(Exception):
    pass


class Events(Protocol):
    def on_interim(self, response: Response) -> None: ...

    def on_head(self, status: int, reason: bytes, fields: Fields, length: int | None) -> None: ...

    def on_content(self, data: bytes) -> None: ...


class ResponseParser:
    """One connection's. The methods named `on_*` are llhttp's callbacks."""

    def __init__(self) -> None:
        self._parser = httptools.HttpResponseParser(self)
        # Scripts end lines with a bare LF. Every line is written anew, so none is passed on.
        self._parser.set_dangerous_leniencies(lenient_optional_cr_before_lf=True)

    def begin(self, events: Events, *, for_head: bool, for_upgrade: bool) -> None:
        """Expect a response. The one before must have left the parser `reusable`."""
        self._events = events
        self._for_head = for_head
        self._for_upgrade = for_upgrade
        self._reason = b""
        self._fields: Fields = []
        self._since_content = 0
        self._has_head = False
        self._switched = False
        self.ends_at_close = False
        self.complete = False
        self.reusable = False

    def feed(self, data: bytes) -> None:
        """Raises `InvalidResponseError`."""
        if self._switched:
            self._events.on_content(data)
            return
        self._since_content += len(data)
        try:
            self._parser.feed_data(data)
        except httptools.HttpParserUpgrade as upgrade:
            self._events.on_content(data[upgrade.args[0] :])
        except httptools.HttpParserError as error:
            self.reusable = False
            if not self.complete:
                raise InvalidResponseError(error.__context__ or error) from None
        if self._since_content > MAX_HEAD_SIZE and not self.complete:
            raise InvalidResponseError("its head or trailer is too large")

    def release(self, *, for_good: bool) -> None:
        """Break the cycles of references, so that no garbage waits for the collector."""
        del self._events
        if for_good:
            del self._parser

    def on_message_begin(self) -> None:
        if self.complete:
            raise InvalidResponseError("more follows the response")

    def on_status(self, reason: bytes) -> None:
        self._reason += reason

    def on_header(self, name: bytes, value: bytes) -> None:
        self._fields.append((name, value.rstrip(b" \t")))

    def on_headers_complete(self) -> None:
        status, version = self._parser.get_status_code(), self._parser.get_http_version()
        if status < 100 or version not in ("1.1", "1.0") or _CONTROL.search(self._reason):
            raise InvalidResponseError("its status line is not that of HTTP/1")
        headers = index_fields(self._fields)
        reason, fields = self._reason, client_fields(self._fields, headers, version.encode())
        self._reason, self._fields = b"", []
        if status == 101:
            self._switch(reason, fields, headers)
        elif status < 200:
            self._events.on_interim(Response(status, reason, fields))
        else:
            self._events.on_head(status, reason, fields, self._frame(status, headers))

    def on_body(self, data: bytes) -> None:
        if self.complete or not self._has_head:
            raise InvalidResponseError("it has a body where none is allowed")
        self._since_content = 0
        self._events.on_content(data)

    def on_message_complete(self) -> None:
        self.complete = self._has_head

    def _frame(self, status: int, headers: dict[bytes, bytes]) -> int | None:
        """Work out where the body ends (RFC 9112 section 6.3), and return its stated length."""
        length = int(headers[b"content-length"]) if b"content-length" in headers else None
        codings = members(headers[b"transfer-encoding"]) if b"transfer-encoding" in headers else []
        if not _COMPRESSIONS.isdisjoint(codings) or b"chunked" in codings[:-1]:
            raise InvalidResponseError("it has a transfer coding that was not offered")
        self._has_head = True
        self._since_content = 0
        self.complete = self._for_head or status in (204, 304)
        self.ends_at_close = length is None and codings[-1:] != [b"chunked"]
        # An origin that sends a body here after all would put the next response out of step.
        doubtful = self._for_head or (status == 204 and bool(length or codings))
        self.reusable = self._parser.should_keep_alive() and not doubtful
        return 0 if status == 204 else length

    def _switch(self, reason: bytes, fields: Fields, headers: dict[bytes, bytes]) -> None:
        to_websocket = headers.get(b"upgrade", b"").lower() == b"websocket"
        if not (self._for_upgrade and to_websocket and self._parser.should_upgrade()):
            raise InvalidResponseError("it switches to a protocol that was not asked for")
        self._switched = self.ends_at_close = True
        self._since_content = 0
        self._events.on_head(101, reason, fields, None)
