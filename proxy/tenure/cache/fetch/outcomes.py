"""Every way in which a fetch can end, as far as its head."""

from dataclasses import dataclass

from tenure.cache.copies import Copy
from tenure.origin.reply import OriginError, OriginReply
from tenure.rules.messages import Response
from tenure.rules.results import Refusal


@dataclass(slots=True)
class Received:
    """The origin sent a response, or confirmed a stored one."""

    copy: Copy
    response: Response
    """This is for the client that began the fetch. It has fields that others may not see."""
    status: int
    """This is the origin's own status, which is 304 if it confirmed a stored response."""
    refusal: Refusal | None = None
    """It is set if a confirmation cannot be stored. It then serves only the client that asked."""
    stale: Refusal | None = None
    """If it was already stale when it arrived, this is why."""
    worth_storing: bool = True
    """This is False if it is stale, and can be neither revalidated nor served stale."""


@dataclass(slots=True)
class Refused:
    """A reply that cannot be stored. The client that began the fetch reads it and closes it."""

    reply: OriginReply
    refusal: Refusal


@dataclass(frozen=True, slots=True)
class Failed:
    """The origin sent no response."""

    error: OriginError


@dataclass(frozen=True, slots=True)
class FetchedElsewhere:
    """Another worker was fetching it, and has finished or taken too long."""


FetchOutcome = Received | Refused | Failed | FetchedElsewhere
