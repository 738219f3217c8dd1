"""Builds the URL under which a response is stored (RFC 9111 section 2)."""

from tenure.rules.policy import Policy


def cache_url(host: bytes, target: bytes, policy: Policy) -> bytes:
    """Return the host and the target, with the cache-key rules applied.

    The path keeps its spelling, because an origin may treat two spellings as different pages.
    """
    return host.lower() + key_target(target, policy)


def key_target(target: bytes, policy: Policy) -> bytes:
    if policy.ignore_query is None and not policy.sort_query:
        return target
    path, _, query = target.partition(b"?")
    parameters = [parameter for parameter in query.split(b"&") if parameter]
    if policy.ignore_query is not None:
        ignored = policy.ignore_query.match
        # Some origins also split at a semicolon, so what follows one might matter to them.
        parameters = [each for each in parameters if b";" in each or not ignored(_name(each))]
    if policy.sort_query:
        # Only names are compared, as the order of a repeated parameter's values may matter.
        parameters.sort(key=_name)
    return path + b"?" + b"&".join(parameters) if parameters else path


def _name(parameter: bytes) -> bytes:
    return parameter.partition(b"=")[0]
