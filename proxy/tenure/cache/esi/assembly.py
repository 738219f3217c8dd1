"""Fetches the fragments of one page side by side, and gives its bytes in order.

A fragment is taken whole, with those that it includes, before any of it is sent. So `alt` and
`onerror` also cover a transfer that breaks, and no origin waits for a slow client or a slower
fragment.
"""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable

from tenure.cache.bodies import SequentialBody
from tenure.cache.esi.limits import MOST_DEPTH, MOST_INCLUDES, EsiError, EsiFault, PageMemory
from tenure.cache.esi.page_head import Cacheability
from tenure.cache.esi.parts import Part
from tenure.cache.esi.subrequests import subrequest
from tenure.cache.esi.template import Include
from tenure.cache.fetch.spool import PIECE, BrokenBodyError
from tenure.rules.messages import Request

AT_ONCE = 16
"""This many fragments of a page are fetched at the same time."""

_Piece = memoryview | asyncio.Task[bytes]
_Ancestors = tuple[Request, ...]
"""The requests for the shell and for each fragment on the way to an include."""


class Assembly(SequentialBody):
    """It is the page's `Body`. `report` is told of every failure, covered or not."""

    def __init__(
        self,
        fetch: Callable[[Request], Awaitable[Part]],
        report: Callable[[EsiError, bytes], None],
        memory: PageMemory,
    ) -> None:
        self.parts: list[Cacheability] = []
        """It has an entry for each part so far, and one that forbids caching for each failure."""
        self._fetch = fetch
        self._report = report
        self._memory = memory
        self._slots = asyncio.Semaphore(AT_ONCE)
        self._tries = 0
        self._tasks: list[asyncio.Task[bytes]] = []
        self._unsent: deque[_Piece] = deque()

    def begin(self, shell: Part, visitor: Request) -> None:
        self._memory.take(len(shell.text))
        self._unsent.extend(self._expand(shell, (visitor,)))

    async def whole_within(self, seconds: float) -> bytes | None:
        """Returns None if the page is not complete by then. Raises `EsiError` if it has failed."""
        if tasks := [piece for piece in self._unsent if isinstance(piece, asyncio.Task)]:
            done, pending = await asyncio.wait(
                tasks, timeout=seconds, return_when=asyncio.FIRST_EXCEPTION
            )
            for task in done:
                task.result()
            if pending:
                return None
        return await _joined(list(self._unsent))

    def shrink(self) -> None:
        pass

    async def prepare(self, offset: int) -> bool:
        return True

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        self._tasks.clear()
        self._unsent.clear()
        self._memory.release()

    async def _next_piece(self) -> bytes:
        """Whatever is ready goes in one piece, which compresses better than many small ones."""
        ready, unsent = bytearray(), self._unsent
        while unsent and len(ready) < PIECE:
            if isinstance(piece := unsent[0], asyncio.Task):
                if ready and not (piece.done() and piece.exception() is None):
                    break
                try:
                    piece = memoryview(await piece)
                except EsiError:
                    raise BrokenBodyError from None
            ready += piece[:PIECE]
            unsent.popleft()
            if len(piece) > PIECE:
                unsent.appendleft(piece[PIECE:])
        return bytes(ready)

    def _expand(self, part: Part, ancestors: _Ancestors) -> list[_Piece]:
        self.parts.append(part.cacheability)
        text = memoryview(part.text)
        if not part.template:
            return [text]
        self._count(sum(step.include is not None for step in part.template))
        pieces: list[_Piece] = []
        for step in part.template:
            pieces.append(text[step.start : step.stop])
            if step.include is not None:
                task = asyncio.create_task(self._include(step.include, ancestors))
                task.add_done_callback(_see_error)
                self._tasks.append(task)
                pieces.append(task)
        return pieces

    def _count(self, includes: int) -> None:
        if self._tries + includes > MOST_INCLUDES:
            raise EsiError(EsiFault.COUNT, f"it has more than {MOST_INCLUDES} includes")
        self._tries += includes

    async def _include(self, include: Include, ancestors: _Ancestors) -> bytes:
        try:
            try:
                return await self._fragment(include.src, ancestors)
            except EsiError:
                if not include.alt:
                    raise
            return await self._fragment(include.alt, ancestors, is_extra=True)
        except EsiError:
            if not include.optional:
                raise
        return b""

    async def _fragment(self, src: bytes, ancestors: _Ancestors, is_extra: bool = False) -> bytes:
        try:
            self._count(is_extra)
            request = _request_for(src, ancestors)
            async with self._slots:
                part = await self._fetch(request)
            pieces = self._expand(part, (*ancestors, request))
        except EsiError as error:
            self.parts.append(Cacheability())
            self._report(error, src)
            raise
        return await _joined(pieces) if part.template else part.text


def _request_for(src: bytes, ancestors: _Ancestors) -> Request:
    if (request := subrequest(ancestors[-1], src)) is None:
        raise EsiError(EsiFault.SOURCE, "an include names no HTTP URL")
    if any((request.host, request.target) == (each.host, each.target) for each in ancestors):
        raise EsiError(EsiFault.LOOP, "a part of it includes itself")
    if len(ancestors) > MOST_DEPTH:
        raise EsiError(EsiFault.DEPTH, f"its includes are more than {MOST_DEPTH} deep")
    return request


async def _joined(pieces: list[_Piece]) -> bytes:
    return b"".join([await each if isinstance(each, asyncio.Task) else each for each in pieces])


def _see_error(task: asyncio.Task[bytes]) -> None:
    """Nobody awaits the includes after one that has failed, and asyncio would log their errors."""
    if not task.cancelled() and not isinstance(error := task.exception(), EsiError | None):
        task.get_loop().call_exception_handler({"message": "An include failed", "exception": error})
