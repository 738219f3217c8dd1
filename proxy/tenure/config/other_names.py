"""What other proxies call our keys. The nearest spelling would often be a key that does harm."""

import re

_BY_MEANING = {
    "caching.drop_cookies": "ignore_cookies remove_cookies strip_cookies unset_cookies "
    "delete_cookies exclude_cookies deny_cookies block_cookies filter_cookies",
    "caching.keep_cookies": "allow_cookies allowed_cookies only_cookies include_cookies "
    "forward_cookies whitelist_cookies",
    "caching.bypass_cookies": "pass_cookies skip_cookies no_cache_cookies nocache_cookies "
    "session_cookies private_cookies",
    "caching.key_cookies": "vary_cookies hash_cookies cache_key_cookies",
    "caching.key_headers": "vary vary_headers hash_headers cache_key_headers",
    "caching.bypass_headers": "pass_headers skip_headers no_cache_headers",
    "caching.ignore_query": "drop_query remove_query strip_query exclude_query ignore_params "
    "drop_params remove_params strip_params ignore_parameters ignore_query_params",
    "caching.bypass_query": "pass_query skip_query no_cache_query bypass_params",
    "caching.rules": "bypass_paths exclude_paths locations",
    "caching.default_freshness": "ttl default_ttl max_age cache_valid freshness",
    "caching.forced_freshness": "force_ttl forced_ttl override_ttl",
    "caching.max_freshness": "max_ttl",
    "caching.error_freshness": "error_ttl negative_ttl",
    "caching.grace": "stale_while_revalidate",
    "caching.error_grace": "stale_if_error use_stale",
    "caching.compress": "gzip do_gzip brotli",
    "caching.esi": "do_esi",
    "caching.set_headers": "add_headers response_headers set_response_headers",
    "caching.remove_headers": "hide_headers remove_response_headers",
    "proxy.set_request_headers": "request_headers add_request_headers origin_headers "
    "proxy_set_headers",
    "proxy.remove_request_headers": "drop_request_headers strip_request_headers",
}
_REQUEST_OR_RESPONSE = {
    "set": "set_header add_header header",
    "remove": "remove_header drop_header strip_header unset_header delete_header ignore_header",
}


def _plain(key: str) -> str:
    return re.sub(r"[^a-z]", "", key.lower()).removesuffix("s")


_MEANINGS = {_plain(name): key for key, names in _BY_MEANING.items() for name in names.split()}
_VERBS = {
    _plain(name): verb for verb, names in _REQUEST_OR_RESPONSE.items() for name in names.split()
}


def hint_for(key: str) -> str | None:
    """Return the hint for an unknown key of a publisher, if it is a known name for one of ours."""
    if verb := _VERBS.get(_plain(key)):
        return (
            f"Use proxy.{verb}_request_headers for what the origin gets, "
            f"or caching.{verb}_headers for what clients get."
        )
    if _plain(key) in ("keepquery", "allowquery", "keyquery", "keepparam", "allowparam"):
        return "Every parameter is in the key, except those in caching.ignore_query."
    meant = _MEANINGS.get(_plain(key))
    return meant and f"Did you mean {meant}?"
