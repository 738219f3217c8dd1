"""Builds the URL under which a response is stored (RFC 9111 section 2)."""

from tenure.rules.policy import Policy
from tenure.rules.queries import is_too_long, query_readings


def cache_url(host: bytes, target: bytes, policy: Policy) -> bytes:
    """Return the host and the target, with the cache-key rules applied.

    The path keeps its spelling, because an origin may treat two spellings as different pages.
    """
    return host.lower() + key_target(target, policy)


def key_target(target: bytes, policy: Policy) -> bytes:
    """The origin is asked for this target too, unless the request bypasses the cache."""
    if policy.ignore_query is None and not policy.sort_query:
        return target
    path, _, query = target.partition(b"?")
    if not query:
        return path
    if is_too_long(query):
        return target
    parameters = [each for each in query.split(b"&") if each and not is_ignored(each, policy)]
    if policy.sort_query:
        # Only names are compared, as the order of a repeated parameter's values may matter.
        parameters.sort(key=_name)
    return path + b"?" + b"&".join(parameters) if parameters else path


def is_ignored(parameter: bytes, policy: Policy) -> bool:
    # Some origins also split at a semicolon, so what follows one might matter to them.
    if policy.ignore_query is None or b";" in parameter:
        return False
    if not policy.ignore_query.match(_name(parameter)):
        return False
    selecting = policy.selecting_query
    return selecting is None or not selecting.matches(query_readings(b"?" + parameter)[0])


def _name(parameter: bytes) -> bytes:
    return parameter.partition(b"=")[0]
