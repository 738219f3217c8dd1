"""One connection to a Redis server, which carries one round trip at a time.

hiredis writes and reads the protocol inside the socket's callback. redis-py's own connection puts
a stream and several coroutines around each reply, which cost more than Redis takes to make it.
"""

import asyncio
import math
from collections.abc import Callable, Sequence
from typing import Any, cast

import hiredis
from redis import exceptions
from redis.asyncio.connection import DefaultParser

from tenure.store.scripts import Command

_pack = cast(Callable[[Command], bytes], hiredis.pack_command)  # Its stub allows one argument.


class Wire(asyncio.Protocol):
    def __init__(self) -> None:
        self.open = True
        self.deadline = math.inf
        self.idle_since = 0.0
        self.on_idle: Callable[[Wire], None] = lambda _: None
        """Called when the last reply has come, even if nobody waits for it any more."""
        self._loop = asyncio.get_running_loop()
        self._reader = hiredis.Reader(exceptions.InvalidResponse, DefaultParser.parse_error)
        self._outcome: asyncio.Future[list[Any]] | None = None
        self._replies: list[Any] = []
        self._expected = 0

    def send(self, commands: Sequence[Command]) -> asyncio.Future[list[Any]]:
        """A command that Redis refuses has the error for its reply."""
        data = b"".join(map(_pack, commands))
        outcome = self._outcome = self._loop.create_future()
        self._expected = len(commands)
        if self.open and not self._transport.is_closing():
            self._transport.write(data)
        else:
            self.connection_lost(None)
        return outcome

    def fail(self, error: Exception) -> None:
        self.open, self.deadline = False, math.inf
        self._transport.abort()
        outcome, self._outcome = self._outcome, None
        if outcome is not None and not outcome.done():
            outcome.set_exception(error)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self.fail(exceptions.ConnectionError(f"the connection was closed ({exc or 'by Redis'})"))

    def eof_received(self) -> None:
        self.connection_lost(None)

    def data_received(self, data: bytes) -> None:
        replies, outcome = self._replies, self._outcome
        try:
            self._reader.feed(data)
            while (reply := self._reader.gets()) is not False:
                replies.append(reply)
        except exceptions.InvalidResponse as error:
            self.fail(error)
            return
        if outcome is None or len(replies) > self._expected:
            self.fail(exceptions.InvalidResponse("it sent a reply that nothing had asked for"))
        elif len(replies) == self._expected:
            self._replies, self._outcome, self.deadline = [], None, math.inf
            if not outcome.done():
                outcome.set_result(replies)
            self.on_idle(self)
