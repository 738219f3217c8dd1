"""Decodes the chunked body of a response (RFC 9112 section 7.1). It does no I/O.

Padded sizes and bare LFs are accepted here, though not in requests. Extensions and trailers are
dropped.
"""

import re

from tenure.origin.heads import InvalidResponseError

EMPTY_LINE = re.compile(rb"\n\r?\n")

_CHUNKS_IN_A_FEED = 256
_LONGEST_LINE = 16 * 2**10
# A boundary is the line end after one chunk's data, and the size line of the next chunk.
_BOUNDARY = re.compile(rb"\r?\n[ \t]*+([0-9A-Fa-f]++)[ \t]*+(?:;[^\r\n]*+)?\r?\n")
_USUAL_BOUNDARY = re.compile(rb"\r\n([0-9A-Fa-f]{1,8}+)\r\n")
_START_OF_BOUNDARY = re.compile(rb"\r?(?:\n[^\n]*+)?")


class ChunkDecoder:
    __slots__ = ("_left", "_trailer_bytes_left", "_trailing", "_unfinished", "complete")

    def __init__(self, largest_trailer: int) -> None:
        self._left = 0
        self._unfinished = b"\r\n"
        """Holds an incomplete chunk boundary, or the last bytes of the trailer, between feeds."""
        self._trailing = False
        self._trailer_bytes_left = largest_trailer
        self.complete = False

    def feed(self, data: bytes) -> tuple[bytes, bytes]:
        """Return content, and the bytes that follow the body or that need another feed."""
        if self._trailing:
            return b"", self._skip_trailer(data)
        if self._unfinished:
            data, self._unfinished = self._unfinished + data, b""
        position, size = self._left, len(data)
        pieces = [data[:position]] if position else []
        for _ in range(_CHUNKS_IN_A_FEED):
            if position >= size:
                break
            boundary = _USUAL_BOUNDARY.match(data, position) or _any_boundary(data, position)
            if boundary is None:
                self._keep_unfinished(data[position:])
                position = size
                break
            start, length = boundary.end(), int(boundary[1], 16)
            if not length:
                self._trailing, self._unfinished = True, b"\n"
                return b"".join(pieces), self._skip_trailer(data[start:])
            position = start + length
            pieces.append(data[start:position])
        self._left = max(position - size, 0)
        return b"".join(pieces), data[position:]

    def _keep_unfinished(self, data: bytes) -> None:
        if len(data) >= _LONGEST_LINE or not _START_OF_BOUNDARY.fullmatch(data):
            raise InvalidResponseError("its chunked body is malformed")
        self._unfinished = data

    def _skip_trailer(self, data: bytes) -> bytes:
        if data == b"\r\n" and self._unfinished == b"\n":
            self.complete = True
            return b""
        text = self._unfinished + data
        end = EMPTY_LINE.search(text)
        rest = text[end.end() :] if end else b""
        self._trailer_bytes_left -= len(data) - len(rest)
        if self._trailer_bytes_left < 0:
            raise InvalidResponseError("its trailer is too large")
        self._unfinished, self.complete = text[-2:], end is not None
        return rest


def _any_boundary(data: bytes, position: int) -> re.Match[bytes] | None:
    boundary = _BOUNDARY.match(data, position, position + _LONGEST_LINE)
    return boundary if boundary and len(boundary[1].lstrip(b"0")) <= 16 else None
