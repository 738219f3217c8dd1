"""The interface between the cache and a client connection, whatever protocol that speaks."""

from collections.abc import AsyncIterator
from dataclasses import dataclass
from typing import Any, Protocol

from tenure.origin.reply import Tunnel
from tenure.rules.answers import Answer
from tenure.rules.messages import Fields, Request, Response


class ClientGoneError(Exception):
    """The client closed its connection, stalled, or broke the framing of its body."""


@dataclass(slots=True)
class WholeResponse:
    """A response whose content is all at hand, in no protocol's encoding. Treat it as immutable."""

    head: Answer
    added: Fields
    """These fields follow those of `head`, which many responses may share."""
    body: bytes
    publisher: str
    result: str


@dataclass(slots=True)
class ReusedResponse(WholeResponse):
    """A response that will be sent many times."""

    encodings: dict[str, Any]
    """A protocol may keep its encoding of the whole head here, under its own name."""


class Exchange(Protocol):
    """One request and its response.

    The connection owns framing: it writes Content-Length or Transfer-Encoding, and Connection, in
    place of any that `response` has. It sends no body for HEAD, 204 and 304.
    """

    request: Request
    body: AsyncIterator[bytes] | None
    """The request's content. The first read answers `Expect: 100-continue`.

    None if there is no content. A read raises `ClientGoneError`, which the handler lets pass.
    """
    body_length: int | None
    """None if the length of the content is not known in advance."""
    uncounted_backlog: int
    """A backlog of up to this many bytes does not count toward the budget for bodies."""
    publisher: str
    result: str
    """The handler sets these two; the connection counts and logs the request under them."""

    def answer(self, response: WholeResponse) -> None:
        """Send a whole response and finish, under its publisher and result."""

    def inform(self, response: Response) -> None:
        """Send a 1xx response, if the client's version allows one."""

    def start(self, response: Response, length: int | None) -> None:
        """Send the head. For HEAD, `length` is that of the body that a GET would have had."""

    async def write(self, data: bytes) -> None:
        """Send content, and wait while the client is behind. Raises `ClientGoneError`."""

    def finish(self) -> None:
        """End the response. If the handler returns without this, the transfer is broken off."""

    @property
    def backlog(self) -> int:
        """The bytes written to this client that the kernel has not taken yet."""

    async def drain(self) -> None:
        """Wait until the backlog is at most 64 KiB, or the client has gone.

        It may also be called after `answer` or `finish`.
        """

    async def tunnel(self, response: Response, origin: Tunnel) -> None:
        """Send a 101 response, then relay bytes both ways until one side closes."""


class Handler(Protocol):
    def answer_at_once(self, request: Request, large: bool) -> WholeResponse | None:
        """Answer a request that has no content from memory, if that can be done.

        `large` says that the connection can send a body of megabytes without copying it.
        """

    async def handle(self, exchange: Exchange) -> None:
        """Answer any request. Cancelled if the client leaves."""
