"""Delays the GET requests of a connection whose responses could only wait in memory.

A browser asks for a hundred images at once, and a stored one is read in one piece. So a request
waits here while enough whole responses are ahead of it. That costs it nothing, because the
connection is busy meanwhile. Responses that are less urgent, or whose own window is closed, are not
ahead of it. Requests also start a few at a time, so that the store's answers show before the rest.
"""

import asyncio
from time import monotonic

from tenure.server.http2.session import Session
from tenure.server.http2.stream import Stream

_MOST_AHEAD = 2**19
_MOST_STARTING = 16
_STARTING_SECONDS = 0.01
"""A request that has no response after this long is taken to be waiting for an origin."""


class RequestQueue:
    __slots__ = ("_loop", "_sending", "_session", "_starting", "_timer", "waiting")

    def __init__(
        self, loop: asyncio.AbstractEventLoop, session: Session, sending: set[Stream]
    ) -> None:
        """`sending` is the connection's set of streams that may have content queued."""
        self._loop = loop
        self._session = session
        self._sending = sending
        self._starting: dict[Stream, float] = {}
        self._timer: asyncio.TimerHandle | None = None
        self.waiting: dict[Stream, tuple[int, int, asyncio.Future[None]]] = {}

    def enter(self, stream: Stream, now: float) -> asyncio.Future[None] | None:
        """Returns what the request must wait for, or None if it may start."""
        few = len(self._starting) < _MOST_STARTING
        if few and not self.waiting and self._session.queued() <= _MOST_AHEAD:
            self._starting[stream] = now
            return None
        turn = self._loop.create_future()
        self.waiting[stream] = self._session.urgency(stream.id), stream.id, turn
        return turn

    def leave(self, stream: Stream) -> None:
        """Call when the stream has a response, or has ended."""
        self._starting.pop(stream, None)
        self.waiting.pop(stream, None)

    def advance(self) -> None:
        """Start the most urgent requests that there is room for."""
        now = monotonic()
        self._starting = {
            stream: since
            for stream, since in self._starting.items()
            if now - since < _STARTING_SECONDS
        }
        for stream in sorted(self.waiting, key=self.waiting.__getitem__):
            urgency, _, turn = self.waiting[stream]
            if len(self._starting) >= _MOST_STARTING:
                self._timer = self._timer or self._loop.call_later(_STARTING_SECONDS, self._retry)
                return
            if self._session.queued() > _MOST_AHEAD and self._ahead_of(urgency) > _MOST_AHEAD:
                return
            del self.waiting[stream]
            self._starting[stream] = now
            if not turn.done():
                turn.set_result(None)

    def _retry(self) -> None:
        self._timer = None
        self.advance()

    def _ahead_of(self, urgency: int) -> int:
        session = self._session
        whole = (stream.id for stream in self._sending if stream.exchange is None)
        return sum(
            session.queued(id)
            for id in whole
            if session.has_window(id) and session.urgency(id) <= urgency
        )
