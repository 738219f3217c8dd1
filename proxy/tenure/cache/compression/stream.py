"""Changes the coding of a body piece by piece, as it arrives."""

from collections.abc import Iterator
from functools import partial

from tenure.cache.bodies import Body, SequentialBody, read_on
from tenure.cache.budgets import Charge, Resources
from tenure.cache.compression.threads import CodingThreads
from tenure.cache.deliver.pacing import SMALL_PIECE
from tenure.cache.fetch.spool import PIECE, BrokenBodyError
from tenure.content_codings import CodingError, Decoder, Encoder
from tenure.rules.negotiation import BROTLI, GZIP, IDENTITY, ZSTD

_DECODER_SIZES = {IDENTITY: 0, GZIP: 48 * 2**10, b"deflate": 48 * 2**10, BROTLI: 2**20, ZSTD: 2**20}
_ENCODER_SIZES = {IDENTITY: 0, GZIP: 288 * 2**10, BROTLI: 2**20, ZSTD: 2**20}


def state_size(source: bytes, target: bytes) -> int:
    """About how much memory it takes to change a stream from one coding to another."""
    return _DECODER_SIZES[source] + _ENCODER_SIZES[target]


class RecodedBody(SequentialBody):
    """`length` is that of `source`, and `codings` are the one it has and the one it gets."""

    def __init__(
        self,
        source: Body,
        length: int | None,
        codings: tuple[bytes, bytes],
        threads: CodingThreads,
        resources: Resources,
    ) -> None:
        self._source, self._length, self._offset = source, length, 0
        self._threads, self._resources = threads, resources
        self._decoder = None if codings[0] == IDENTITY else Decoder(codings[0])
        self._encoder = None if codings[1] == IDENTITY else Encoder(codings[1])
        self._decoded: Iterator[bytes] | None = None
        self._input_size = 0
        self._source_ended = self._ended = False
        self._charge = Charge(resources.memory)
        self._charge.set(state_size(*codings))

    @property
    def held(self) -> int:
        return super().held + self._input_size + self._source.held

    def shrink(self) -> None:
        self._source.shrink()

    async def prepare(self, offset: int) -> bool:
        return await self._source.prepare(0)

    def close(self) -> None:
        self._charge.set(0)

    async def _next_piece(self) -> bytes:
        data = b""
        while not (data or self._ended):
            if self._decoder is None:
                data = await self._read_source()
                self._ended = self._source_ended
            else:
                data = await self._decode(self._decoder)
                self._ended = not data
            if self._encoder is not None:
                work = partial(self._encoder.encode, data, self._ended)
                data = await self._threads.run(work, len(data))
        return data

    async def _decode(self, decoder: Decoder) -> bytes:
        try:
            while not (data := await self._take_decoded()) and not self._source_ended:
                coded = await self._read_source()
                self._decoded = decoder.decode(coded, self._piece_size())
                self._input_size = len(coded)
            if not data:
                decoder.finish()
        except CodingError:
            raise BrokenBodyError from None
        return data

    async def _take_decoded(self) -> bytes:
        if (pieces := self._decoded) is None:
            return b""
        return await self._threads.run(lambda: next(pieces, b""), 0, decodes=True)

    async def _read_source(self) -> bytes:
        data = await read_on(self._source, self._offset, self._length, self._piece_size())
        self._offset += len(data)
        self._source_ended = not data or self._offset == self._length
        return data

    def _piece_size(self) -> int:
        """A client that stops reading holds a piece, which cannot be made again."""
        return SMALL_PIECE if self._resources.memory_is_short() else 2 * PIECE
