"""Runs the handler for one request in a task, and logs the request. A subclass does the framing."""

import asyncio
import logging
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator

from tenure.cache.exchange import ClientGoneError, WholeResponse
from tenure.metrics.declarations import NO_PUBLISHER
from tenure.origin.reply import Tunnel
from tenure.rules.faults import ClientFault, RejectedError
from tenure.rules.forwarding import is_event_stream
from tenure.rules.messages import Request, Response
from tenure.rules.results import Result
from tenure.server.errors import rejection
from tenure.server.net.frontend import Frontend
from tenure.server.upload import Upload

CLIENT_LEFT = 499
"""This status is logged, as by nginx, when the client left before there was a response."""

_log = logging.getLogger(__name__)


class BaseExchange(ABC):
    """Implements `cache.exchange.Exchange`. The handler starts in the next turn of the loop."""

    uncounted_backlog: int
    turn: asyncio.Future[None] | None = None
    """If a connection sets this at once, the handler waits for it."""

    def __init__(
        self, frontend: Frontend, request: Request, length: int | None, started: float
    ) -> None:
        """Raises `RejectedError`, and then has started nothing."""
        self.request = request
        self.body_length = length
        self.publisher = NO_PUBLISHER
        self.result: str = Result.ERROR
        self._frontend = frontend
        self._started = started
        self._upload: Upload | None = None
        if length != 0:
            self._upload = Upload(length, frontend.settings, self._invite, self._on_upload_read)
        self.body: AsyncIterator[bytes] | None = self._upload
        self._status = self._sent = 0
        self._left: int | None = None
        """How much content the response still owes, if that is known."""
        self._running = self._bodiless = self._endless = self._ended = False
        self._task = frontend.loop.create_task(self._run())
        frontend.add_task(self._task)

    # For the handler

    def answer(self, response: WholeResponse) -> None:
        self.publisher, self.result = response.publisher, response.result
        if not self._ended:
            self._status, self._sent = response.head.status, len(response.body)
            self._send_whole(response)
            self._end()

    @abstractmethod
    def inform(self, response: Response) -> None: ...

    def start(self, response: Response, length: int | None) -> None:
        if self._ended:
            return
        self._status = response.status
        self._bodiless = response.status in (204, 304) or self.request.method == b"HEAD"
        self._left = 0 if self._bodiless else length
        self._endless = self._left is None and is_event_stream(response.headers)
        self._send_head(response, length)

    @abstractmethod
    async def write(self, data: bytes) -> None: ...

    def finish(self) -> None:
        if self._left or not self._status:
            self._break_off()
        elif not self._ended:
            self._send_end()
            self._end()

    @property
    @abstractmethod
    def backlog(self) -> int: ...

    @abstractmethod
    async def drain(self) -> None: ...

    @abstractmethod
    async def tunnel(self, response: Response, origin: Tunnel) -> None: ...

    # For the connection

    def check(self, now: float) -> None:
        if self._ended:
            return
        if self._upload is not None and self._upload.is_late(now):
            self._reject(RejectedError(408, ClientFault.TOO_SLOW, "the body took too long"))
        elif self._endless and self._frontend.draining:
            self.abandon()  # It would never finish, and its client knows to connect again.

    def abandon(self) -> None:
        if not self._ended:
            self._break_off()
            self._cancel()

    # For each protocol

    @abstractmethod
    def _send_whole(self, response: WholeResponse) -> None: ...

    @abstractmethod
    def _send_head(self, response: Response, length: int | None) -> None: ...

    @abstractmethod
    def _send_end(self) -> None: ...

    @abstractmethod
    def _send_break(self) -> None:
        """End the response in a way that the client cannot take for a whole one."""

    @abstractmethod
    def _on_upload_read(self, size: int) -> None:
        """Let the client send more, because the handler has taken `size` bytes."""

    @abstractmethod
    def _on_end(self) -> None: ...

    def _count_content(self, data: bytes) -> bool:
        """Returns whether `data` is to be sent."""
        if self._ended:
            raise ClientGoneError
        if self._bodiless or not data:
            return False
        if self._left is not None:
            if len(data) > self._left:
                raise ValueError("the body is longer than its stated length")
            self._left -= len(data)
        self._sent += len(data)
        return True

    def _invite(self) -> None:
        if b"expect" in self.request.headers:
            self.inform(Response(100, b"Continue", []))

    def _reject(self, error: RejectedError) -> None:
        self._frontend.count_fault(error.fault)
        if self._status:
            self._break_off()
        else:
            self._send_error(error.status, str(error), error.fault)
        self._cancel()

    def _send_error(self, status: int, explanation: str, detail: str) -> None:
        self.answer(rejection(self.request, status, explanation, detail, self.publisher))

    async def _run(self) -> None:
        try:
            if self.turn is not None:
                await self.turn
            self._running = True
            await self._frontend.handler.handle(self)
        except ClientGoneError:
            self._break_off()
        except Exception:
            _log.exception("the handler failed on a request for %s", self.publisher or "nobody")
        finally:
            self._frontend.remove_task(self._task)
            del self._task  # It refers back to us, and a cycle would wait for the collector.
            if not (self._ended or self._status):
                self._send_error(500, "the proxy could not answer", "internal_error")
            self._break_off()

    def _cancel(self) -> None:
        """A task that is cancelled before it starts runs no `finally`."""
        self._task.add_done_callback(self._frontend.remove_task)
        self._task.cancel()

    def _break_off(self) -> None:
        if not self._ended:
            self._send_break()
            self._end()

    def _end(self) -> None:
        self._ended = True
        if self._upload is not None:
            self._upload.close()
        status = self._status or CLIENT_LEFT
        self._frontend.record(
            self.request, status, self._sent, self.publisher, self.result, self._started
        )
        self._on_end()
