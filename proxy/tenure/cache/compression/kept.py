"""Keeps a hot body in each coding that has been asked for, so that each is made only once."""

import asyncio
from collections.abc import Callable
from functools import partial

from tenure.cache.compression.threads import IN_THE_LOOP, CodingThreads
from tenure.content_codings import CodingError, Effort, decode, encode
from tenure.rules.negotiation import IDENTITY

_LARGEST = 8 * 2**20


def recode(data: bytes, source: bytes, target: bytes, effort: Effort, most: int) -> bytes | None:
    """Returns None if it cannot be decoded into `most` bytes."""
    try:
        text = decode(data, source, most)
    except CodingError:
        return None
    return encode(text, target, effort) if len(text) <= most else None


class KeptCodings:
    __slots__ = ("_jobs", "_source", "bodies")

    def __init__(self, body: bytes, coding: bytes) -> None:
        self._source = coding
        self.bodies: dict[bytes, bytes | None] = {coding: body}
        """A coding has None if it cannot be kept, because the body is corrupt or too large."""
        self._jobs: dict[bytes, asyncio.Future[bytes | None]] = {}

    @property
    def size(self) -> int:
        return sum(len(body or b"") for body in self.bodies.values())

    def make(
        self, coding: bytes, threads: CodingThreads, keep: Callable[["KeptCodings", bytes], None]
    ) -> None:
        """Begin to make a coding, unless that has been done. `keep` is called when it is there."""
        body = self.bodies[self._source] or b""
        if coding in self.bodies or coding in self._jobs or threads.is_behind(len(body)):
            return
        work = partial(recode, body, self._source, coding, Effort.THOROUGH, _LARGEST)
        if self._source == IDENTITY and len(body) <= IN_THE_LOOP:
            self.bodies[coding] = work()
            keep(self, coding)
            return

        def finish(job: asyncio.Future[bytes | None]) -> None:
            del self._jobs[coding]
            if not job.cancelled():
                self.bodies[coding] = job.result()
                keep(self, coding)

        self._jobs[coding] = threads.start(work, len(body))
        self._jobs[coding].add_done_callback(finish)

    async def wait(self, coding: bytes) -> bytes | None:
        """Returns the body once `make` has ended. A client that leaves does not stop that."""
        if coding in self._jobs:
            await asyncio.wait([self._jobs[coding]])
        return self.bodies.get(coding)
