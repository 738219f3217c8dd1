"""Asks the origin for a response in a form that ESI and compression can work on."""

from collections.abc import Awaitable, Callable

from tenure.cache.esi.recognition import is_part_of_shell
from tenure.origin.reply import OriginReply
from tenure.rules.coded_etags import with_origin_etags
from tenure.rules.compression import best_coding, is_text, resumes_by_date, serves_every_coding
from tenure.rules.conditional_requests import rewritten
from tenure.rules.messages import Request, Response
from tenure.rules.negotiation import GZIP, IDENTITY, coding_of, coding_quality
from tenure.rules.policy import Policy

_VALIDATORS = frozenset({b"if-none-match", b"if-modified-since"})
_RANGE = frozenset({b"range", b"if-range"})


async def ask_origin(
    send: Callable[[Request], Awaitable[OriginReply]],
    request: Request,
    policy: Policy,
    *,
    verbatim: bool,
    has_content: bool = False,
) -> tuple[Request, OriginReply]:
    """Returns the request that was sent in the end, and the reply to it.

    If `verbatim`, the request has the client's own conditions and range.
    """
    if not (policy.esi or policy.compress):
        return request, await send(request)
    first = _passed(request, policy, has_content) if verbatim else _for_everybody(request, policy)
    reply = await send(first)
    if request.method not in (b"GET", b"HEAD") or has_content:
        return first, reply
    if verbatim and _is_useless_part(first, reply.response, policy):
        second = rewritten(first, _RANGE, [])
    elif not verbatim and first is not request and not _can_serve(request, reply.response, policy):
        second = request
    else:
        return first, reply
    reply.close()
    return second, await send(second)


def origin_sees_conditions(request: Request, policy: Policy) -> bool:
    """Under ESI it does not, because a 304 for a shell says nothing about its fragments."""
    return not policy.esi or request.method not in (b"GET", b"HEAD")


def _passed(request: Request, policy: Policy, has_content: bool) -> Request:
    if not origin_sees_conditions(request, policy):
        # A request with content cannot be sent again without its range.
        request = rewritten(request, _VALIDATORS | _RANGE if has_content else _VALIDATORS, [])
    return with_origin_etags(request) if policy.compress else request


def _for_everybody(request: Request, policy: Policy) -> Request:
    """Every client's fetch is alike, so the stored bytes do not depend on who came first."""
    if not policy.compress or request.headers.get(b"accept-encoding") == GZIP:
        return request
    return rewritten(request, {b"accept-encoding"}, [(b"Accept-Encoding", GZIP)])


def _can_serve(request: Request, response: Response, policy: Policy) -> bool:
    coding = coding_of(response)
    if coding == IDENTITY or response.status == 304 or serves_every_coding(response, policy):
        return True
    return coding == GZIP and bool(
        coding_quality(request.headers.get(b"accept-encoding", b""), GZIP)
    )


def _is_useless_part(request: Request, response: Response, policy: Policy) -> bool:
    if b"range" not in request.headers or response.status not in (206, 416):
        return False
    if is_part_of_shell(response, policy):
        return True
    accepted, coding = request.headers.get(b"accept-encoding", b""), coding_of(response)
    if coding != IDENTITY and not coding_quality(accepted, coding):
        # Only a whole body can be decoded for a client that cannot read the origin's coding.
        return serves_every_coding(response, policy)
    # The client may want to continue a body that we compressed.
    compressed = is_text(response) and best_coding(accepted, IDENTITY) != IDENTITY
    return policy.compress and compressed and resumes_by_date(request)
