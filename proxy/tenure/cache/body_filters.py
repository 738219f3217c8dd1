"""The two chains of filters that may change a body: one on the way in, and one on the way out.

A fetch filter sees an origin's reply before the cache judges or stores it. A delivery filter sees a
whole response before the client's conditions and ranges are applied to it. A plain hit has an empty
chain, and only such a hit is answered without a task.
"""

from dataclasses import dataclass
from typing import Protocol

from tenure.origin.reply import OriginReply
from tenure.rules.answers import Representation
from tenure.rules.messages import Request, Response


class Body(Protocol):
    """A body as it is read for one client. It may be closed more than once."""

    @property
    def held(self) -> int:
        """The memory that it holds for this client alone while the client does not read."""

    def shrink(self) -> None:
        """Hold as little as possible, because the client is slow and memory is short."""

    async def prepare(self, offset: int) -> bool:
        """Called before the head is sent. Returns False if the bytes at `offset` are lost."""

    async def read(self, offset: int, stop: int) -> bytes:
        """Returns some bytes from `offset`, or none at the body's end. Offsets only go up."""

    def take_whole(self) -> bytes | None:
        """Returns all of a body that is small and needs no waiting, in place of `read`."""

    def close(self) -> None: ...


class FetchFilter(Protocol):
    def apply(self, request: Request, reply: OriginReply) -> OriginReply:
        """Closing the result must close `reply`."""


class DeliveryFilter(Protocol):
    def concerns(self, response: Response) -> bool:
        """Whether it may change this response for any client."""

    def apply(
        self, request: Request, representation: Representation, body: Body
    ) -> tuple[Representation, Body]:
        """The new body is closed when it has been sent, and must close `body` in turn."""


@dataclass(frozen=True, slots=True)
class Filters:
    """One publisher's chains, each in the order in which a body passes through it."""

    fetch: tuple[FetchFilter, ...] = ()
    delivery: tuple[DeliveryFilter, ...] = ()

    def change(self, response: Response) -> bool:
        """Whether the delivery chain for this response is not empty."""
        return bool(self.delivery) and any(each.concerns(response) for each in self.delivery)
