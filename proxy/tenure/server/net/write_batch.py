"""Sends the small responses of one turn of the loop together.

A write costs most when it must wake its reader, and the kernel's work pushes Python's out of the
processor's caches. Doing all the encryption and then all the writes avoids much of both.
"""

import asyncio
from typing import Protocol

_MOST_WRITERS = 64


class Writer(Protocol):
    def take_batched(self) -> bytes:
        """Return what is waiting, as it goes on the wire. It is empty if it was sent meanwhile."""

    def write(self, data: bytes) -> None: ...


class WriteBatch:
    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop
        self._writers: list[Writer] = []

    def add(self, writer: Writer) -> None:
        writers = self._writers
        if not writers:
            self._loop.call_soon(self._flush)
        writers.append(writer)
        if len(writers) == _MOST_WRITERS:
            self._flush()

    def _flush(self) -> None:
        writers, self._writers = self._writers, []
        for writer, data in zip(writers, [each.take_batched() for each in writers], strict=True):
            if data:
                writer.write(data)
