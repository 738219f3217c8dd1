"""The settings for what a publisher caches, under which key and for how long."""

import re
from collections.abc import Sequence
from typing import Annotated, Any, Self

from pydantic import AfterValidator, model_validator

from tenure.config import tracking
from tenure.config.regexes import is_regex, respelling
from tenure.config.section import Section
from tenure.config.units import Duration
from tenure.rules import cookies
from tenure.rules.forwarding import PSEUDONYM
from tenure.rules.policy import (
    Policies,
    Policy,
    Rule,
    SetCookieRule,
    name_pattern,
    path_pattern,
    query_pattern,
)
from tenure.rules.syntax import is_token

_FRAMING = frozenset({"connection", "content-length", "content-range", "transfer-encoding"})
_CODING = "content-encoding"


def _refuse_regex(text: str, is_path: bool = False) -> None:
    if is_regex(text):
        advice = respelling(text, is_path=is_path)
        raise ValueError(f"this is a regular expression, but only * is special here; {advice}")


def _check_name(name: str) -> str:
    if not is_token(name.encode(errors="replace")):
        _refuse_regex(name)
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
        _refuse_regex(path, is_path=True)
        raise ValueError(
            "write a prefix such as /static/ or a pattern such as *.css, with no query"
        )
    return path


def _check_parameter(entry: str) -> str:
    if not entry.partition("=")[0] or entry.startswith("?") or "&" in entry:
        _refuse_regex(entry)
        raise ValueError(
            f"{entry[:64]!r} is not one parameter; write preview or action=edit, with no ? or &"
        )
    return entry


def _check_content_type(value: str) -> str:
    value = value.strip().lower()
    if not re.fullmatch(r"[\w.+*-]+/[\w.+*-]+", value, re.ASCII):
        _refuse_regex(value)
        raise ValueError(f"{value[:64]!r} is not a content type; write text/html or 'image/*'")
    return value


ContentType = Annotated[str, AfterValidator(_check_content_type)]
Parameter = Annotated[str, AfterValidator(_check_parameter)]
Name = Annotated[str, AfterValidator(_check_name)]
EditableName = Annotated[Name, AfterValidator(_check_editable)]
PathPattern = Annotated[str, AfterValidator(_check_path)]
HeaderValue = Annotated[str, AfterValidator(_check_value)]


class CachingOptions(Section):
    """The keys that a publisher and its path rules share."""

    default_freshness: Duration | None = None
    """Freshness of a response that states none. If left out, a tenth of the time since its
    Last-Modified, and at most a day."""
    default_freshness_types: tuple[ContentType, ...] = ()
    """The media types that get `default_freshness`, in which `*` is any text. If left out, all."""
    max_freshness: Duration | None = None
    """The most freshness that the origin's headers can give a response."""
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
    force_grace: bool = False
    """Apply `grace` and `error_grace` despite s-maxage, must-revalidate and proxy-revalidate."""
    surrogate_control: bool = False
    """Obey the origin's Surrogate-Control before its Cache-Control, and hide it from clients."""
    accel_expires: bool = False
    """Obey the origin's X-Accel-Expires before its Cache-Control, and hide it from clients."""
    bypass: bool = False
    """Send every request to the origin, and store nothing."""
    bypass_cookies: tuple[Name, ...] = ()
    """Bypass the cache for requests with one of these cookies. `*` stands for any text. With
    `drop_cookies` or `keep_cookies`, a lone `*` leaves out what they remove, and `key_cookies`."""
    no_store_cookies: tuple[Name, ...] = ()
    """A request with one of these cookies may get a stored response, but its own is never stored
    or shared. `*` is as in `bypass_cookies`."""
    bypass_headers: tuple[Name, ...] = ()
    """Bypass the cache for requests with one of these headers."""
    bypass_query: tuple[Parameter, ...] = ()
    """Bypass the cache for requests with one of these query parameters, each written as `name`
    or `name=value`. `*` stands for any text."""
    keep_cookies: tuple[Name, ...] | None = None
    """Remove all other cookies from requests that use the cache. `*` stands for any text, and
    `[]` keeps none."""
    drop_cookies: tuple[Name, ...] = ()
    """Remove these cookies from requests that use the cache. `*` stands for any text, and
    `$tracking` for the usual analytics cookies."""
    ignore_query: tuple[str, ...] = ()
    """Remove these query parameters from requests that use the cache. `*` stands for any text,
    and `$tracking` for the usual campaign parameters."""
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
    or stored with it, so that every client gets the same cookie (store). `strip-unless-key`
    strips, but refuses a response that changes one of `key_cookies`."""
    set_headers: dict[EditableName, HeaderValue] = {}  # noqa: RUF012
    """Response headers sent to clients, in place of any with the same name."""
    remove_headers: tuple[EditableName, ...] = ()
    """Response headers that are not sent to clients."""
    shared_fetch_timeout: Duration = 5.0
    """How long a request waits for another's fetch to answer before it makes its own."""
    esi: bool = False
    """Assemble pages from the fragments that their ESI tags name."""
    esi_marked_only: bool = False
    """With `esi`, read tags only in responses with `Surrogate-Control: content="ESI/1.0"`, and not
    in all HTML and XML."""
    compress: bool = False
    """Compress text with gzip, br or zstd for clients that accept it."""
    compress_private: bool = False
    """With `compress`, also compress responses made for one visitor. Their size can then give
    away a secret in them (BREACH)."""

    def policy(self, selecting_query: tuple[str, ...] = ()) -> Policy:
        dropped = tracking.expanded("drop_cookies", self.drop_cookies)
        cleaning = (self.keep_cookies, dropped, self.key_cookies)
        hidden = ["surrogate-control"] * self.surrogate_control
        hidden += ["x-accel-expires"] * self.accel_expires
        return Policy(
            default_freshness=self.default_freshness,
            default_freshness_types=name_pattern(self.default_freshness_types),
            max_freshness=self.max_freshness,
            forced_freshness=self.forced_freshness,
            error_freshness=self.error_freshness,
            grace=self.grace,
            error_grace=self.error_grace,
            force_grace=self.force_grace,
            surrogate_control=self.surrogate_control,
            accel_expires=self.accel_expires,
            bypass=self.bypass,
            bypass_cookies=cookies.cookie_finder(self.bypass_cookies, *cleaning),
            no_store_cookies=cookies.cookie_finder(self.no_store_cookies, *cleaning),
            kept_cookies=cookies.kept_names(*cleaning),
            significant_cookies=cookies.significant_finder(self.bypass_cookies, *cleaning),
            lookalike_cookies=cookies.lookalike_finder(
                self.bypass_cookies + self.no_store_cookies + self.key_cookies
            ),
            bypass_query=query_pattern(self.bypass_query),
            bypass_headers=tuple(name.lower().encode() for name in self.bypass_headers),
            ignore_query=name_pattern(tracking.expanded("ignore_query", self.ignore_query)),
            selecting_query=query_pattern(selecting_query),
            sort_query=self.sort_query,
            key_headers=tuple(sorted({name.lower().encode() for name in self.key_headers})),
            key_cookies=tuple(sorted({name.encode() for name in self.key_cookies})),
            obey_client_no_cache=self.obey_client_no_cache,
            set_cookie=self.set_cookie,
            set_headers=tuple(
                (name.encode(), value.encode()) for name, value in self.set_headers.items()
            ),
            remove_headers=frozenset(
                name.lower().encode() for name in (*self.remove_headers, *self.set_headers, *hidden)
            ),
            shared_fetch_timeout=self.shared_fetch_timeout,
            esi=self.esi,
            esi_marked_only=self.esi_marked_only,
            compress=self.compress,
            compress_private=self.compress_private,
            surrogate_capability=self._surrogate_capability(),
        )

    def _surrogate_capability(self) -> bytes | None:
        abilities = [b"Surrogate/1.0"] * self.surrogate_control + [b"ESI/1.0"] * self.esi
        return b'%b="%b"' % (PSEUDONYM, b" ".join(abilities)) if abilities else None


class PathRule(CachingOptions):
    """Settings for some targets. A key that the rule leaves out keeps the publisher's value."""

    path: PathPattern | None = None
    """A prefix (`/static/`), or a pattern for the whole path in which `*` is any text (`*.css`)."""
    query: tuple[Parameter, ...] = ()
    """The query must have one of these parameters, each written as `name` or `name=value`. `*`
    stands for any text."""

    @model_validator(mode="after")
    def _check_condition(self) -> Self:
        if self.path is None and not self.query:
            raise ValueError("this rule would match everything; give it a path or a query")
        return self

    def changes(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in self.model_fields_set - {"path", "query"}}

    def giving(self, policy: Policy, refinements: Sequence[Rule] = ()) -> Rule:
        path = None if self.path is None else path_pattern(self.path)
        return Rule(path, query_pattern(self.query), policy, refinements)


class CachingSettings(CachingOptions):
    rules: tuple[PathRule, ...] = ()
    """Other settings for some paths or queries. The first rule that matches is used."""
    preset_rules: tuple[PathRule, ...] = ()
    """The preset's rules. The first that matches is used too, beneath any of `rules`."""

    def policies(self) -> Policies:
        rules = []
        for rule in self.rules:
            both = [each.giving(self._under_both(each, rule)) for each in self.preset_rules]
            rules.append(rule.giving(self._under(rule.changes(), rule.query), both))
        rules += [
            each.giving(self._under(each.changes(), each.query)) for each in self.preset_rules
        ]
        return Policies(self.policy(), rules)

    def _under(self, changes: dict[str, Any], query: tuple[str, ...]) -> Policy:
        return self.model_copy(update=changes).policy(query)

    def _under_both(self, preset_rule: PathRule, rule: PathRule) -> Policy:
        """What the preset's rule adds to a list or a group stays, unless `rule` empties it."""
        lower, upper = preset_rule.changes(), rule.changes()
        for key in lower.keys() & upper.keys():
            if isinstance(upper[key], tuple) and upper[key] and lower[key]:
                usual = getattr(self, key) or ()
                upper[key] += tuple(each for each in lower[key] if each not in usual)
        if "set_headers" in lower and "set_headers" in upper:
            own = rule.set_headers.items() - self.set_headers.items()
            headers = {name.lower(): (name, v) for name, v in preset_rule.set_headers.items()}
            headers |= {name.lower(): (name, v) for name, v in sorted(own)}
            upper["set_headers"] = dict(headers.values())
        return self._under(lower | upper, preset_rule.query + rule.query)
