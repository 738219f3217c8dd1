"""The checks and limits that a request meets in every protocol. It does no I/O."""

from tenure.origin.pool import LOOP_MARK
from tenure.rules.faults import ClientFault, RejectedError
from tenure.rules.forwarding import members, reported_client
from tenure.rules.messages import Request
from tenure.server.net.trust import Trust

MAX_REQUEST_LINE = 32 * 2**10
MAX_FIELDS = 256


def read_earlier_hops(request: Request, trust: Trust) -> None:
    """Refuse a loop, and take the client and the scheme that a trusted proxy reports."""
    headers = request.headers
    if LOOP_MARK in headers.get(b"via", b"") or LOOP_MARK in headers.get(b"cdn-loop", b""):
        raise RejectedError(508, ClientFault.LOOP, "the origin leads back to this proxy")
    if request.peer_trusted:
        request.client, reported = reported_client(headers, request.peer, trust.of_hop)
        request.scheme = reported or request.scheme


def expects_continue(headers: dict[bytes, bytes]) -> bool:
    """Raises `RejectedError` for any other expectation."""
    expectations = members(headers.get(b"expect", b""))
    if expectations not in ([], [b"100-continue"]):
        raise RejectedError(417, ClientFault.UNSUPPORTED, "the only expectation is 100-continue")
    return bool(expectations)


def malformed(message: str) -> RejectedError:
    return RejectedError(400, ClientFault.MALFORMED, message)


def invalid_host() -> RejectedError:
    return malformed("the request needs one valid Host")


def invalid_target() -> RejectedError:
    return malformed("the request target is not valid")


def no_forward_proxy() -> RejectedError:
    return RejectedError(501, ClientFault.UNSUPPORTED, "this is not a forward proxy")


def line_too_long() -> RejectedError:
    return RejectedError(414, ClientFault.TOO_LARGE, "the request line is too long")


def too_many_fields() -> RejectedError:
    return RejectedError(431, ClientFault.TOO_LARGE, f"there are over {MAX_FIELDS} fields")


def head_over_limit(limit: int) -> RejectedError:
    return RejectedError(431, ClientFault.TOO_LARGE, f"the head is over {limit} bytes")


def body_too_large(limit: int) -> RejectedError:
    return RejectedError(413, ClientFault.TOO_LARGE, f"the body is over {limit} bytes")
