"""The names under which a request's outcome is counted, logged and reported in Cache-Status."""

from enum import StrEnum


class Result(StrEnum):
    """How a request was answered."""

    HIT = "hit"
    """It was answered from a fresh stored object."""
    STALE = "stale"
    """It was answered from a stored object past its freshness."""
    REVALIDATED = "revalidated"
    """It was answered from a stored object that the origin has just confirmed."""
    MISS = "miss"
    """It was answered by the origin, through a fetch that this request began."""
    SHARED = "shared"
    """It was answered by the origin, through a fetch that another request began."""
    BYPASS = "bypass"
    """It was answered by the origin, without a look in the cache."""
    ERROR = "error"
    """It was answered with an error that Tenure made."""


class Refusal(StrEnum):
    """Why a request bypassed the cache, or why a response was not stored or cannot be a hit."""

    METHOD = "method"
    REQUEST_CONTENT = "request_content"
    UPGRADE = "upgrade"
    CONNECTION_AUTH = "connection_auth"
    BYPASS_PATH = "bypass_path"
    BYPASS_COOKIE = "bypass_cookie"
    BYPASS_HEADER = "bypass_header"
    BYPASS_QUERY = "bypass_query"
    PRECONDITION = "precondition"
    REQUEST_NO_STORE = "request_no_store"
    NO_STORE = "no_store"
    PRIVATE = "private"
    AUTHORIZATION = "authorization"
    COOKIE = "cookie"
    SET_COOKIE = "set_cookie"
    LOOKALIKE_HEADER = "lookalike_header"
    LOOKALIKE_COOKIE = "lookalike_cookie"
    REDIRECT_LOOP = "redirect_loop"
    STATUS = "status"
    PARTIAL = "partial"
    VARY = "vary"
    EVENT_STREAM = "event_stream"
    NO_FRESHNESS = "no_freshness"
    NEVER_FRESH = "never_fresh"
    CLOCK_SKEW = "clock_skew"
    TOO_OLD = "too_old"
    SLOW_RESPONSE = "slow_response"
    TOO_MANY_TAGS = "too_many_tags"
    TOO_LARGE = "too_large"
    INCOMPLETE = "incomplete"
    NO_SPOOL = "no_spool"


class WaitEnd(StrEnum):
    """How a wait for another request's fetch ended."""

    SERVED = "served"
    UNSHAREABLE = "unshareable"
    OTHER_VARIANT = "other_variant"
    FAILED = "failed"
    TIMED_OUT = "timed_out"
    OTHER_WORKER = "other_worker"
