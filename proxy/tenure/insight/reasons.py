"""A sentence for each reason why a URL is not stored."""

from tenure.control.offer_outcomes import Admission
from tenure.manager.state import EVICTED, EXPIRED, OUTLIVED_ITS_USE
from tenure.rules.results import Refusal

NO_PUBLISHER, OTHER_VARIANT, STORE_DOWN = "no_publisher", "other_variant", "store_down"
PURGED_SINCE, REMOVED, UNKNOWN = "purged_since", "removed", "unknown"

REASONS: dict[str, str] = {
    Refusal.METHOD: "the method is not cached",
    Refusal.REQUEST_CONTENT: "the request had a body",
    Refusal.UPGRADE: "the request asked for a WebSocket",
    Refusal.CONNECTION_AUTH: "the client's connection is signed in by NTLM or Negotiate",
    Refusal.BYPASS_PATH: "the config bypasses the cache for this path",
    Refusal.BYPASS_COOKIE: "the request has a cookie that is in bypass_cookies",
    Refusal.BYPASS_HEADER: "the request has a header that is in bypass_headers",
    Refusal.BYPASS_QUERY: "the request has a parameter that is in bypass_query",
    Refusal.PRECONDITION: "the request has If-Match or If-Unmodified-Since",
    Refusal.REQUEST_NO_STORE: "the request says Cache-Control: no-store",
    Refusal.NO_STORE: "the origin said Cache-Control: no-store",
    Refusal.PRIVATE: "the origin said Cache-Control: private",
    Refusal.AUTHORIZATION: "the request had Authorization, and the response did not say public",
    Refusal.COOKIE: "the request had a cookie that is in no_store_cookies, or it had another and "
    "the response did not say that it may be shared",
    Refusal.SET_COOKIE: "the response set a cookie (see caching.set_cookie)",
    Refusal.LOOKALIKE_HEADER: "the request spelled a header of the key with _ or . for -",
    Refusal.LOOKALIKE_COOKIE: "the request had what an origin might read as one of bypass_cookies "
    "or key_cookies",
    Refusal.REDIRECT_LOOP: "the origin redirects it to a URL with the same key "
    "(see caching.ignore_query and sort_query)",
    Refusal.STATUS: "the response's status is not one that can be stored",
    Refusal.PARTIAL: "the origin sent only a part of it",
    Refusal.VARY: "the response's Vary matches no later request",
    Refusal.EVENT_STREAM: "the response is an event stream",
    Refusal.NO_FRESHNESS: "the response had no freshness and no validator "
    "(see caching.default_freshness)",
    Refusal.NEVER_FRESH: "the response was never fresh: it had no-cache, max-age=0, an Expires "
    "that is past or malformed, or no lifetime at all",
    Refusal.CLOCK_SKEW: "the response arrived stale, because its Date was too far in the past; "
    "check the origin's clock, and this machine's",
    Refusal.TOO_OLD: "the response arrived stale, because its Age had used up its lifetime; "
    "check the cache that stands before the origin",
    Refusal.SLOW_RESPONSE: "the response arrived stale, because the origin took longer to answer "
    "than the freshness that it had left",
    Refusal.TOO_MANY_TAGS: "the response had too many tags",
    Refusal.TOO_LARGE: "it is larger than cache.max_object_size",
    Refusal.INCOMPLETE: "the origin broke off in the middle of the body",
    Refusal.NO_SPOOL: "there was no temporary space to hold its body while it arrived",
    Admission.NO_TIMER: "it got no timer: at its publisher's price it was not worth its space",
    Admission.NO_ROOM: "the cache was full of objects with longer timers",
    Admission.PURGED: "a purge, or a variant with a wider Vary, came while it was being fetched",
    Admission.STORE_UNAVAILABLE: "the store was unavailable or full when it was fetched",
    EXPIRED: "its timer ran out",
    OUTLIVED_ITS_USE: "it went stale, and had no validator with which to refresh it",
    EVICTED: "it was evicted at the hard limit, before its timer ran out",
    PURGED_SINCE: "it was purged, or invalidated by an unsafe request such as a POST",
    REMOVED: "it was stored, and then left early: by a purge of its tag, an eviction or a loss",
    NO_PUBLISHER: "no publisher serves this host and path",
    OTHER_VARIANT: "what is stored for this URL does not suit these request headers",
    STORE_DOWN: "the store is unavailable, so every request goes to the origin",
    UNKNOWN: "no recent request for it is known; check the scheme, the port and the query",
}
