"""Finds the end of a request's body (RFC 9112 sections 6 and 7.1). It does no I/O."""

import re
from collections.abc import Callable

from tenure.rules.faults import ClientFault, RejectedError
from tenure.rules.syntax import TOKEN
from tenure.server.request_checks import body_too_large

_LONGEST_LINE = 4096
_LARGEST_TRAILER = 16 * 2**10
_SIZE_LINE = re.compile(rb"([0-9A-Fa-f]{1,16})(?:[ \t]*;[\t -~\x80-\xff]*)?\r\n")
_TRAILER_LINE = re.compile(rb"%b:[\t -~\x80-\xff]*\r\n" % TOKEN)


class CountedBody:
    def __init__(self, length: int) -> None:
        self._left = length
        self.complete = False

    def feed(self, data: bytes) -> tuple[bytes, bytes]:
        """Return the content in `data`, and what follows the body."""
        content, rest = data[: self._left], data[self._left :]
        self._left -= len(content)
        self.complete = not self._left
        return content, rest


class ChunkedBody:
    """Extensions and trailers are checked and dropped."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._total = self._left = self._trailer_size = 0
        self._line = b""
        self._on_line: Callable[[ChunkedBody, bytes], None] = ChunkedBody._read_size
        self.complete = False

    def feed(self, data: bytes) -> tuple[bytes, bytes]:
        """Return the content in `data`, and what follows the body. Raises `RejectedError`."""
        pieces, position = [], 0
        while position < len(data) and not self.complete:
            if self._left:
                pieces.append(data[position : position + self._left])
                self._left -= len(pieces[-1])
                position += len(pieces[-1])
                continue
            end = data.find(b"\n", position) + 1 or len(data)
            self._line += data[position:end]
            position = end
            if len(self._line) > _LONGEST_LINE:
                raise _malformed()
            if self._line.endswith(b"\n"):
                line, self._line = self._line, b""
                self._on_line(self, line)
        return b"".join(pieces), data[position:]

    def _read_size(self, line: bytes) -> None:
        match = _SIZE_LINE.fullmatch(line)
        if match is None:
            raise _malformed()
        self._left = int(match[1], 16)
        self._total += self._left
        if self._total > self._limit:
            raise body_too_large(self._limit)
        self._on_line = ChunkedBody._read_chunk_end if self._left else ChunkedBody._read_trailer

    def _read_chunk_end(self, line: bytes) -> None:
        if line != b"\r\n":
            raise _malformed()
        self._on_line = ChunkedBody._read_size

    def _read_trailer(self, line: bytes) -> None:
        self._trailer_size += len(line)
        if line == b"\r\n":
            self.complete = True
        elif self._trailer_size > _LARGEST_TRAILER or not _TRAILER_LINE.fullmatch(line):
            raise _malformed()


def _malformed() -> RejectedError:
    return RejectedError(400, ClientFault.FRAMING, "the chunked body is not valid")
