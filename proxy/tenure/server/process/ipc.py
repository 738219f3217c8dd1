"""Carries requests and replies between the supervisor and one worker, over a socket pair."""

import asyncio
import itertools
import logging
import pickle
import socket
from collections.abc import Awaitable, Callable
from typing import Any, Self

_log = logging.getLogger(__name__)

RequestHandler = Callable[[str, Any], Awaitable[Any]]
"""It takes the topic and the details of a request, and returns the reply."""

_LENGTH_BYTES = 4
_ANSWER, _FAILURE = "answer", "failure"


class IpcError(Exception):
    """The other process has ended, or failed to answer."""


class IpcChannel:
    """Pickle is safe here: both ends are our own processes, and nobody else has the socket."""

    def __init__(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, handler: RequestHandler
    ) -> None:
        self._writer = writer
        self._handler = handler
        self._numbers = itertools.count()
        self._waiting: dict[int, asyncio.Future[Any]] = {}
        self._answering: set[asyncio.Task[None]] = set()
        self.ended = asyncio.create_task(self._listen(reader))

    @classmethod
    async def over(cls, end: socket.socket, handler: RequestHandler) -> Self:
        return cls(*await asyncio.open_unix_connection(sock=end), handler)

    async def ask(self, topic: str, details: Any = None) -> Any:
        if self.ended.done():
            raise IpcError("the process has ended")
        number = next(self._numbers)
        self._waiting[number] = asyncio.get_running_loop().create_future()
        self._send(number, topic, details)
        try:
            return await self._waiting[number]
        finally:
            del self._waiting[number]

    async def close(self) -> None:
        self._writer.close()
        await self.ended

    def _send(self, number: int, topic: str, details: Any) -> None:
        if not self._writer.is_closing():
            data = pickle.dumps((number, topic, details))
            self._writer.write(len(data).to_bytes(_LENGTH_BYTES) + data)

    async def _listen(self, reader: asyncio.StreamReader) -> None:
        try:
            while True:
                length = int.from_bytes(await reader.readexactly(_LENGTH_BYTES))
                self._receive(*pickle.loads(await reader.readexactly(length)))
        except (asyncio.IncompleteReadError, ConnectionError):
            self._writer.close()
            for number in self._waiting:
                self._receive(number, _FAILURE, "the process has ended")

    def _receive(self, number: int, topic: str, details: Any) -> None:
        if topic not in (_ANSWER, _FAILURE):
            task = asyncio.create_task(self._answer(number, topic, details))
            self._answering.add(task)
            task.add_done_callback(self._answering.discard)
        elif (future := self._waiting.get(number)) and not future.done():
            if topic == _ANSWER:
                future.set_result(details)
            else:
                future.set_exception(IpcError(details))

    async def _answer(self, number: int, topic: str, details: Any) -> None:
        try:
            self._send(number, _ANSWER, await self._handler(topic, details))
        except Exception as error:
            _log.exception("Could not answer about %s", topic)
            self._send(number, _FAILURE, str(error))
