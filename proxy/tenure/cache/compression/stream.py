"""Changes the coding of a body piece by piece, as it arrives."""

from collections.abc import Iterator
from functools import partial

from tenure.cache.bodies import Body, SequentialBody, read_on
from tenure.cache.budgets import Charge, Resources
from tenure.cache.compression.threads import CodingThreads
from tenure.cache.fetch.spool import BrokenBodyError
from tenure.content_codings import CodingError, Decoder, Encoder
from tenure.rules.negotiation import IDENTITY

STATE_SIZE = 768 * 2**10
"""About how much memory an encoder or a decoder holds."""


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
        self._threads = threads
        self._decoder = None if codings[0] == IDENTITY else Decoder(codings[0])
        self._encoder = None if codings[1] == IDENTITY else Encoder(codings[1])
        self._decoded: Iterator[bytes] | None = None
        self._source_ended = self._ended = False
        self._charge = Charge(resources.memory)
        self._charge.set(STATE_SIZE * sum(coding != IDENTITY for coding in codings))

    @property
    def held(self) -> int:
        return super().held + self._source.held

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
                self._decoded = decoder.decode(await self._read_source())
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
        data = await read_on(self._source, self._offset, self._length)
        self._offset += len(data)
        self._source_ended = not data or self._offset == self._length
        return data
