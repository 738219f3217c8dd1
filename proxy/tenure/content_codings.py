"""Encodes and decodes bodies in HTTP's content codings (RFC 9110 section 8.4.1).

Everything here blocks and releases the GIL, so large bodies belong in a thread.
"""

import zlib
from collections.abc import Iterator
from enum import Enum
from typing import Any

import brotli
import zstandard

from tenure.rules.negotiation import BROTLI, GZIP, IDENTITY, ZSTD

FREE_EXPANSION = 16 * 2**20
MOST_EXPANSION = 100
"""A body may decode to `FREE_EXPANSION`, and to this many bytes more for each coded byte."""

_PIECE = 256 * 2**10
# zlib copies the rest of its input after each member, and a body may have a million members.
_ZLIB_INPUT = 32 * 2**10
_GZIP_FRAMING, _GZIP_OR_ZLIB_FRAMING = 16 + zlib.MAX_WBITS, 32 + zlib.MAX_WBITS
_STREAM_WINDOW_BITS = 17
_LARGEST_ZSTD_WINDOW = 8 * 2**20  # RFC 9659 section 3
# zstandard cannot limit its output. Four bytes can stand for 128 KiB, so this many give 4 MiB.
_ZSTD_INPUT = 128


class CodingError(Exception):
    """A coded body is corrupt or cut short, or expands too far."""


class Effort(Enum):
    QUICK = "for one response"
    THOROUGH = "for a body that is sent many times"


_LEVELS = {
    Effort.QUICK: {GZIP: 4, BROTLI: 4, ZSTD: 3},
    Effort.THOROUGH: {GZIP: 6, BROTLI: 6, ZSTD: 9},
}


def encode(data: bytes, coding: bytes, effort: Effort) -> bytes:
    if coding == IDENTITY:
        return data
    level = _LEVELS[effort][coding]
    if coding == ZSTD:
        return zstandard.ZstdCompressor(level).compress(data)
    if coding == BROTLI:
        window_bits = min(max(len(data).bit_length(), 10), 22)
        return bytes(brotli.compress(data, quality=level, lgwin=window_bits))
    return zlib.compress(data, level, _GZIP_FRAMING)


def decode(data: bytes, coding: bytes, most: int, *, whole: bool = True) -> bytes:
    """Stops early with a result of more than `most` bytes. Unless `whole`, `data` is a prefix."""
    if coding == IDENTITY:
        return data
    decoder, pieces, size = Decoder(coding), [], 0
    for piece in decoder.decode(data):
        pieces.append(piece)
        if (size := size + len(piece)) > most:
            break
    else:
        if whole:
            decoder.finish()
    return b"".join(pieces)


class Encoder:
    """Encodes a stream quickly, with a small window. It holds nothing back between pieces."""

    def __init__(self, coding: bytes) -> None:
        self._coding, level = coding, _LEVELS[Effort.QUICK][coding]
        self._state: Any
        if coding == ZSTD:
            sized = zstandard.ZstdCompressionParameters.from_level(
                level, source_size=2**_STREAM_WINDOW_BITS
            )
            self._state = zstandard.ZstdCompressor(compression_params=sized).compressobj()
        elif coding == BROTLI:
            self._state = brotli.Compressor(quality=level, lgwin=_STREAM_WINDOW_BITS)
        else:
            self._state = zlib.compressobj(level, wbits=_GZIP_FRAMING)

    def encode(self, data: bytes, last: bool) -> bytes:
        state = self._state
        if self._coding == BROTLI:
            return bytes(state.process(data) + (state.finish() if last else state.flush()))
        flush = zstandard.COMPRESSOBJ_FLUSH_BLOCK if self._coding == ZSTD else zlib.Z_SYNC_FLUSH
        return bytes(state.compress(data) + (state.flush() if last else state.flush(flush)))


class Decoder:
    """Decodes a stream in pieces of a bounded size. Its methods raise `CodingError`."""

    def __init__(self, coding: bytes) -> None:
        self._coding = coding
        self._state: Any = None
        """It is None between the members or frames that a body may consist of."""
        self._allowed = FREE_EXPANSION

    def decode(self, data: bytes, piece_size: int = _PIECE) -> Iterator[bytes]:
        """No piece is empty. Take them all before the next call."""
        self._allowed += MOST_EXPANSION * len(data)
        steps = {BROTLI: self._brotli, ZSTD: self._zstd}.get(self._coding, self._zlib)
        try:
            for piece in filter(None, steps(data, piece_size) if data else ()):
                self._allowed -= len(piece)
                if self._allowed < 0:
                    raise CodingError("it expands too far")
                yield piece
        except (zlib.error, brotli.error, zstandard.ZstdError) as error:
            raise CodingError(str(error)) from None

    def finish(self) -> None:
        if self._state is not None:
            raise CodingError("it is cut short")

    def _zlib(self, data: bytes, size: int) -> Iterator[bytes]:
        for start in range(0, len(data), _ZLIB_INPUT):
            part, piece = data[start : start + _ZLIB_INPUT], b""
            while part or (len(piece) == size and self._state is not None):
                state = self._state = self._state or zlib.decompressobj(_GZIP_OR_ZLIB_FRAMING)
                piece = state.decompress(part, size)
                part = state.unused_data if state.eof else state.unconsumed_tail
                if state.eof:
                    self._state = None
                yield piece

    def _brotli(self, data: bytes, size: int) -> Iterator[bytes]:
        state = self._state = self._state or brotli.Decompressor()
        while True:
            piece = state.process(data, output_buffer_limit=size)
            yield piece
            if state.is_finished():
                self._state = None
                return
            if not piece and state.can_accept_more_data():
                return
            data = b""

    def _zstd(self, data: bytes, size: int) -> Iterator[bytes]:
        output = bytearray()
        for start in range(0, len(data), _ZSTD_INPUT):
            part = data[start : start + _ZSTD_INPUT]
            while part:
                if self._state is None:
                    limited = zstandard.ZstdDecompressor(max_window_size=_LARGEST_ZSTD_WINDOW)
                    self._state = limited.decompressobj()
                output += self._state.decompress(part)
                part = b""
                if self._state.eof:
                    part, self._state = self._state.unused_data, None
            while len(output) >= size:
                yield bytes(output[:size])
                del output[:size]
        yield bytes(output)
