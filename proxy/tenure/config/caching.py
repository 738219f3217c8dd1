"""The settings for what a publisher caches, under which key and for how long."""

import re
from typing import Annotated

from pydantic import AfterValidator

from tenure.config.section import Section
from tenure.config.units import Duration
from tenure.rules.policy import Policies, Policy, SetCookieRule, name_pattern
from tenure.rules.syntax import is_token

_FRAMING = frozenset({"connection", "content-length", "content-range", "transfer-encoding"})
_CODING = "content-encoding"


def _check_name(name: str) -> str:
    if not is_token(name.encode(errors="replace")):
        raise ValueError(f"{name!r} is not a valid name; leave out spaces, colons and quotes")
    return name


def _check_editable(name: str) -> str:
    if name.lower() in _FRAMING or name.lower() == _CODING:
        raise ValueError(f"{name} says how to read the body, so it cannot be set or removed")
    return name


def _check_value(value: str) -> str:
    if re.search(r"[\x00-\x08\x0a-\x1f\x7f]", value):
        raise ValueError("a header's value cannot hold a line break or a control character")
    return value.strip()


def _check_path(path: str) -> str:
    if not path.startswith(("/", "*")) or "?" in path:
        raise ValueError(
            "write a prefix such as /static/ or a pattern such as *.css, with no query"
        )
    return path


Name = Annotated[str, AfterValidator(_check_name)]
EditableName = Annotated[Name, AfterValidator(_check_editable)]
PathPattern = Annotated[str, AfterValidator(_check_path)]
HeaderValue = Annotated[str, AfterValidator(_check_value)]


class CachingOptions(Section):
    """The keys that a publisher and its path rules share."""

    default_freshness: Duration | None = None
    """Freshness of a response that states none. If left out, a tenth of the time since its
    Last-Modified, and at most a day."""
    forced_freshness: Duration | None = None
    """Freshness in place of the origin's max-age, Expires and no-cache. It does not override
    no-store or private."""
    error_freshness: Duration | None = None
    """Freshness of a 404, 410, 500, 502, 503 or 504 response that states none. With 0s, no such
    error is stored. If left out, a 404 or 410 gets a tenth of the time since its Last-Modified,
    and at most a minute."""
    grace: Duration = 0.0
    """How long a stale object is served while it is refreshed, unless the origin sends
    stale-while-revalidate."""
    error_grace: Duration | None = None
    """How long a stale object is served while the origin fails, unless the origin sends
    stale-if-error. If left out, 10s, and only while the origin sends no response at all."""
    bypass: bool = False
    """Send every request to the origin, and store nothing."""
    bypass_cookies: tuple[Name, ...] = ()
    """Bypass the cache for requests with one of these cookies. `*` stands for any text."""
    bypass_headers: tuple[Name, ...] = ()
    """Bypass the cache for requests with one of these headers."""
    ignore_query: tuple[str, ...] = ()
    """Query parameters left out of the cache key. `*` stands for any text."""
    sort_query: bool = False
    """Give one cache key to queries that differ only in the order of their parameters."""
    key_headers: tuple[Name, ...] = ()
    """Request headers added to the cache key."""
    key_cookies: tuple[Name, ...] = ()
    """Cookies added to the cache key."""
    obey_client_no_cache: bool = True
    """Whether a client's no-cache, no-store, max-age and min-fresh are obeyed."""
    set_cookie: SetCookieRule = SetCookieRule.REFUSE
    """A response that sets a cookie is not stored (refuse), stored without the cookie (strip),
    or stored with it, so that every client gets the same cookie (store)."""
    set_headers: dict[EditableName, HeaderValue] = {}  # noqa: RUF012
    """Response headers sent to clients, in place of any with the same name."""
    remove_headers: tuple[EditableName, ...] = ()
    """Response headers that are not sent to clients."""
    shared_fetch_timeout: Duration = 5.0
    """How long a request waits for another's fetch to answer before it makes its own."""
    esi: bool = False
    """Assemble pages from the fragments that their ESI tags name."""
    compress: bool = False
    """Compress text with gzip, br or zstd for clients that accept it."""
    compress_private: bool = False
    """With `compress`, also compress responses made for one visitor. Their size can then give
    away a secret in them (BREACH)."""

    def policy(self) -> Policy:
        return Policy(
            default_freshness=self.default_freshness,
            forced_freshness=self.forced_freshness,
            error_freshness=self.error_freshness,
            grace=self.grace,
            error_grace=self.error_grace,
            bypass=self.bypass,
            bypass_cookies=name_pattern(self.bypass_cookies),
            bypass_headers=tuple(name.lower().encode() for name in self.bypass_headers),
            ignore_query=name_pattern(self.ignore_query),
            sort_query=self.sort_query,
            key_headers=tuple(sorted({name.lower().encode() for name in self.key_headers})),
            key_cookies=tuple(sorted({name.encode() for name in self.key_cookies})),
            obey_client_no_cache=self.obey_client_no_cache,
            set_cookie=self.set_cookie,
            set_headers=tuple(
                (name.encode(), value.encode()) for name, value in self.set_headers.items()
            ),
            remove_headers=frozenset(
                name.lower().encode() for name in (*self.remove_headers, *self.set_headers)
            ),
            shared_fetch_timeout=self.shared_fetch_timeout,
            esi=self.esi,
            compress=self.compress,
            compress_private=self.compress_private,
        )


class PathRule(CachingOptions):
    """Settings for some paths. A key that the rule leaves out keeps the publisher's value."""

    path: PathPattern
    """A prefix (`/static/`), or a pattern for the whole path in which `*` is any text (`*.css`)."""


class CachingSettings(CachingOptions):
    rules: tuple[PathRule, ...] = ()
    """Other settings for some paths. The first rule that matches is used."""

    def policies(self) -> Policies:
        return Policies(self.policy(), [(rule.path, self._under(rule)) for rule in self.rules])

    def _under(self, rule: PathRule) -> Policy:
        overrides = {key: getattr(rule, key) for key in rule.model_fields_set - {"path"}}
        return self.model_copy(update=overrides).policy()
