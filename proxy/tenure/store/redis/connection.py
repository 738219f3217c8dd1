"""One connection to a Redis server, which carries one round trip at a time.

hiredis writes and reads the protocol inside the socket's callback. redis-py's own connection puts
a stream and several coroutines around each reply, which cost more than Redis takes to make it.
"""

import asyncio
import contextlib
import fcntl
import select
import sys
import termios
from collections.abc import Callable, Coroutine, Sequence
from typing import Any, cast

import hiredis

from tenure.store.errors import ConnectionLostError, ReplyError
from tenure.store.scripts import Command

Replies = asyncio.Future[list[Any]]

_pack = cast(Callable[[Command], bytes], hiredis.pack_command)  # Its stub allows one argument.


class RedisConnection(asyncio.Protocol):
    def __init__(self) -> None:
        self.open = True
        self.pending: Replies | None = None
        """The future of the round trip that is under way."""
        self.held = 0.0
        """How long Redis may block on the current command, as it does for BLPOP."""
        self.request_size = 0
        self.heard = False
        """Whether bytes have arrived since the watchdog last cleared this flag."""
        self.idle_since = 0.0
        """When the connection last became idle. It is zero until the login is done."""
        self.on_free: Callable[[RedisConnection], None] = lambda _: None
        """This is called after the last reply, even if nobody waits for it, and on closing."""
        self.socket: Any = None
        self._loop = asyncio.get_running_loop()
        self._transport: asyncio.Transport | None = None
        self._poll = select.poll()
        self._reader = hiredis.Reader(ConnectionError, ReplyError)
        self._replies: list[Any] = []
        self._expected = 0

    async def connect(self, opening: Coroutine[Any, Any, object]) -> None:
        """Run `opening` as if it were a round trip, so that `fail` ends it."""
        pending = self.pending = self._loop.create_future()

        def finish(task: asyncio.Task[object]) -> None:
            if not task.cancelled() and isinstance(error := task.exception(), Exception):
                self.fail(error)
            elif not pending.done():
                pending.set_result([])

        task = self._loop.create_task(opening)
        task.add_done_callback(finish)
        try:
            await pending
        finally:
            task.cancel()

    def send(self, commands: Sequence[Command], pending: Replies, held: float = 0.0) -> None:
        """A command that Redis refuses has a `ReplyError` for its reply."""
        data = b"".join(map(_pack, commands))
        self.pending, self.held = pending, held
        self._expected, self.request_size = len(commands), len(data)
        if self._transport is not None and self.open and not self._transport.is_closing():
            self._transport.write(data)
        else:
            self.connection_lost(None)

    def ask(self, commands: Sequence[Command]) -> Replies:
        pending: Replies = self._loop.create_future()
        self.send(commands, pending)
        return pending

    def is_reusable(self) -> bool:
        """Poll the socket, because Redis may have closed it since the loop last did."""
        return self.open and not self._poll.poll(0)

    def unsent(self) -> int:
        """Return how many bytes of the request the other end has not acknowledged."""
        if self._transport is None or self._transport.is_closing():
            return 0
        size = self._transport.get_write_buffer_size()
        with contextlib.suppress(OSError, ValueError):
            queued = fcntl.ioctl(self.socket.fileno(), termios.TIOCOUTQ, bytes(4))
            size += int.from_bytes(queued, sys.byteorder)
        return size

    def fail(self, error: Exception) -> None:
        was_open, self.open = self.open, False
        if was_open and self._transport is not None:
            self._transport.abort()
        pending, self.pending = self.pending, None
        if pending is not None and not pending.done():
            pending.set_exception(error)
        if was_open:
            self.on_free(self)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self.socket = transport.get_extra_info("socket")
        if self.open and self.socket is not None and self.socket.fileno() >= 0:
            self._poll.register(self.socket.fileno(), select.POLLIN)
        else:
            self._transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self.fail(ConnectionLostError(f"the connection was closed ({exc or 'by Redis'})"))

    def eof_received(self) -> None:
        self.connection_lost(None)

    def data_received(self, data: bytes) -> None:
        self.heard = True
        replies, pending = self._replies, self.pending
        try:
            self._reader.feed(data)
            while (reply := self._reader.gets()) is not False:
                replies.append(reply)
        except ConnectionError as error:
            self.fail(error)
            return
        if pending is None or len(replies) > self._expected:
            self.fail(ConnectionError(f"it sent a reply that nothing asked for: {data[:80]!r}"))
        elif len(replies) == self._expected:
            self._replies, self.pending = [], None
            if not pending.done():
                pending.set_result(replies)
            self.on_free(self)
