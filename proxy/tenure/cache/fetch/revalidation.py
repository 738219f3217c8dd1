"""Asks the origin whether a stored copy is still right, and reads its answer (RFC 9111 4.3)."""

from dataclasses import replace
from enum import Enum, auto

from tenure.cache.request.context import RequestContext
from tenure.origin.reply import OriginReply
from tenure.rules import storing
from tenure.rules.conditional_requests import (
    CONDITIONS,
    confirmed_by_304,
    confirmed_by_head,
    rewritten,
    validators,
)
from tenure.rules.messages import Request, Response
from tenure.rules.tags import tags_of
from tenure.rules.variants import newly_varied
from tenure.store.objects import StoredObject


class Validation(Enum):
    CONFIRMED = auto()
    """The stored body is still right."""
    UNUSABLE = auto()
    """The origin sent a 304 that is about another response, so it must be asked again."""
    REPLACED = auto()
    """The reply stands by itself, as a new response or as an error."""


def conditional_request(request: Request, stored: StoredObject | None) -> Request:
    """Replace the client's conditions and range with the validators of the stored copy, if any."""
    conditions = [] if stored is None else validators(stored.response)
    return rewritten(request, CONDITIONS, conditions)


def validate(stored: StoredObject, request: Request, reply: OriginReply, now: float) -> Validation:
    """`request` is the conditional one."""
    ours, theirs = stored.response, reply.response
    # If it varies by one more of this request's headers, the copy is another request's.
    fits = newly_varied(stored.variant, theirs).isdisjoint(request.headers)
    if theirs.status == 304 and validators(ours):
        confirmed = fits and confirmed_by_304(ours, theirs, now)
        return Validation.CONFIRMED if confirmed else Validation.UNUSABLE
    by_head = request.method == b"HEAD" and fits
    if by_head and confirmed_by_head(ours, stored.length, theirs, reply.length):
        return Validation.CONFIRMED
    return Validation.REPLACED


def refreshed(
    stored: StoredObject, response: Response, context: RequestContext, times: tuple[float, float]
) -> StoredObject:
    """The stored object with its updated head. `times` are those of the request and the reply."""
    return replace(
        stored,
        class_name=context.publisher.class_name,
        response=storing.stored_form(response, context.policy),
        request_time=times[0],
        response_time=times[1],
        tags=tags_of(context.request, response),
        soft_purged=False,
        suspect=False,
    )
