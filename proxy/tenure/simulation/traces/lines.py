"""Turns bytes into lines in bounded memory, whatever the compression, encoding and line endings."""

import bz2
import codecs
import gzip
import io
import lzma
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any, cast

from tenure.simulation.traces.problems import TraceError

MAX_LINE_LENGTH = 128 * 1024

_BLOCK = 256 * 1024
_HEAD = 512
_COMPRESSED: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}
_UNREADABLE = {
    b"PK\x03\x04": "a zip archive or a spreadsheet: unpack it, or save it as CSV",
    b"\x28\xb5\x2f\xfd": "compressed with zstd: pipe it in through zstdcat",
    b"PAR1": "a Parquet file: export it as CSV",
}
# UTF-32's marks start with UTF-16's, so they go first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


class _Peeked(io.RawIOBase):
    """A stream whose first bytes can be looked at, even if it is a pipe."""

    def __init__(self, stream: IO[bytes], on_read: Callable[[int], None] | None = None) -> None:
        self.head = self._unread = stream.read(_HEAD)
        self._stream = stream
        self._on_read = on_read

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._unread[: len(buffer)] or self._stream.read(len(buffer))
        self._unread = self._unread[len(data) :]
        buffer[: len(data)] = data
        if self._on_read:
            self._on_read(len(data))
        return len(data)


def read_lines(stream: IO[bytes], on_read: Callable[[int], None] | None = None) -> Iterator[str]:
    """Yields every line without its ending. One that is too long comes cut, but still too long."""
    try:
        text = _decode(_decompress(_Peeked(stream, on_read)))
        rest = ""
        while block := text.read(_BLOCK):
            # Joined files leave marks in the middle, and truncating a live log leaves NULs.
            lines = (rest + block.replace("\ufeff", "").replace("\0", "")).split("\n")
            rest = lines.pop()[: MAX_LINE_LENGTH + 1]
            yield from lines
        if rest:
            yield rest
    except EOFError:
        raise TraceError("the compressed data is cut short") from None
    except (zlib.error, lzma.LZMAError, OSError) as error:
        # Only disk errors have a number. Those of gzip and bzip2 have none.
        if getattr(error, "errno", None):
            raise
        raise TraceError(f"the compressed data is damaged ({error})") from None


def _decompress(source: _Peeked) -> _Peeked:
    for magic, advice in _UNREADABLE.items():
        if source.head.startswith(magic):
            raise TraceError(f"this is {advice}")
    for magic, open_compressed in _COMPRESSED.items():
        if source.head.startswith(magic):
            return _Peeked(open_compressed(cast(IO[bytes], io.BufferedReader(source))))
    return source


def _decode(source: _Peeked) -> io.TextIOWrapper:
    if source.head[257:262] == b"ustar":
        raise TraceError("this is a tar archive: unpack it, or pipe it in through tar -xO")
    encoding = _encoding(source.head)
    # Keys are only compared, so bytes of an unknown code page are kept as they are.
    errors = "surrogateescape" if encoding == "utf-8" else "replace"
    return io.TextIOWrapper(io.BufferedReader(source), encoding, errors)


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows itself: ASCII text leaves every second byte zero.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
