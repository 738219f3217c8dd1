"""Decides how long to wait before asking again, after an origin failed to refresh an object."""

from tenure.rules.dates import parse_date
from tenure.rules.directives import parse_seconds
from tenure.rules.messages import Request, Response

LONGEST_BACKOFF = 300.0


def is_transient(status: int) -> bool:
    """Whether the status is about the origin's present state, and not about the URL."""
    return status >= 500 or status in (408, 425, 429)


def retry_after(request: Request, response: Response, now: float) -> float:
    """The seconds that the origin asks us to wait (RFC 9110 section 10.2.3), or zero."""
    value = response.headers.get(b"retry-after")
    # A rate limit on one user's token must not hold back everybody's refresh.
    if value is None or (response.status == 429 and b"authorization" in request.headers):
        return 0.0
    seconds: float | None = parse_seconds(value)
    if seconds is None and (moment := parse_date(value, now)) is not None:
        # Both dates are by the origin's clock, which may differ from ours.
        seconds = moment - (parse_date(response.headers.get(b"date"), now) or now)
    return min(max(seconds or 0.0, 0.0), LONGEST_BACKOFF)
