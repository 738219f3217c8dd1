"""A policy holds the caching settings that apply to one path of a publisher."""

import fnmatch
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import lru_cache
from itertools import product

from tenure.rules.cookies import significant_finder
from tenure.rules.path_readings import other_readings
from tenure.rules.queries import Parameters, has_parameter, parameter_glob, query_readings
from tenure.rules.routing import normalise_path

_ANY_COOKIE = significant_finder((), None, (), ())


class SetCookieRule(StrEnum):
    """What becomes of a response that sets a cookie."""

    REFUSE = "refuse"
    STRIP = "strip"
    STRIP_UNLESS_KEY = "strip-unless-key"
    STORE = "store"


@dataclass(frozen=True, slots=True)
class Policy:
    """Durations are in seconds, and header names in lower case unless they are sent."""

    default_freshness: float | None = None
    default_freshness_types: re.Pattern[bytes] | None = None
    max_freshness: float | None = None
    forced_freshness: float | None = None
    error_freshness: float | None = None
    grace: float = 0.0
    error_grace: float | None = None
    force_grace: bool = False
    surrogate_control: bool = False
    accel_expires: bool = False
    bypass: bool = False
    bypass_cookies: re.Pattern[bytes] | None = None
    """Its `search` finds a bypass cookie in the value of a Cookie field."""
    no_store_cookies: re.Pattern[bytes] | None = None
    kept_cookies: re.Pattern[bytes] | None = None
    """It matches each `name=value` that is passed on. It is None if they all are."""
    significant_cookies: re.Pattern[bytes] = _ANY_COOKIE
    """If its `search` finds nothing in a Cookie field, the request is like one without it."""
    lookalike_cookies: re.Pattern[bytes] | None = None
    """It finds whatever some origin could read as a bypass, no-store or key cookie."""
    bypass_query: re.Pattern[bytes] | None = None
    bypass_headers: tuple[bytes, ...] = ()
    ignore_query: re.Pattern[bytes] | None = None
    selecting_query: re.Pattern[bytes] | None = None
    """These parameters chose the policy, so they stay in the key even if they are ignored."""
    sort_query: bool = False
    key_headers: tuple[bytes, ...] = ()
    key_cookies: tuple[bytes, ...] = ()
    obey_client_no_cache: bool = True
    set_cookie: SetCookieRule = SetCookieRule.REFUSE
    set_headers: tuple[tuple[bytes, bytes], ...] = ()
    remove_headers: frozenset[bytes] = frozenset()
    shared_fetch_timeout: float = 5.0
    esi: bool = False
    esi_marked_only: bool = False
    compress: bool = False
    compress_private: bool = False
    surrogate_capability: bytes | None = None


@dataclass(frozen=True, slots=True)
class Rule:
    """It applies to a target that matches both patterns. A missing one matches any."""

    path: re.Pattern[bytes] | None
    query: re.Pattern[bytes] | None
    policy: Policy
    refinements: Sequence["Rule"] = ()
    """The first of these that also matches gives the policy instead."""


class Policies:
    """A publisher's policy, and the targets that have their own. The first match wins."""

    def __init__(self, default: Policy, rules: Sequence[Rule] = ()) -> None:
        self.default = default
        self._rules = rules
        self._reads_query = any(each.query for rule in rules for each in (rule, *rule.refinements))

    def for_target(self, target: bytes) -> Policy:
        """A target bypasses the cache if origins could read it as one with another policy."""
        if not self._rules:
            return self.default
        path = normalise_path(target)
        query, *others = query_readings(target) if self._reads_query and b"?" in target else [()]
        policy = _first_match(self._rules, path, query, self.default)
        paths = other_readings(target, keeping_dots=True)
        if paths or others:
            for other_path, other_query in product(
                [path, *map(normalise_path, paths)], [query, *others]
            ):
                if _first_match(self._rules, other_path, other_query, self.default) is not policy:
                    return replace(policy, bypass=True)
        return policy


def _first_match(rules: Sequence[Rule], path: bytes, query: Parameters, default: Policy) -> Policy:
    for rule in rules:
        if (rule.path is None or rule.path.match(path)) and (
            rule.query is None or has_parameter(query, rule.query)
        ):
            return _first_match(rule.refinements, path, query, rule.policy)
    return default


def name_pattern(globs: Iterable[str]) -> re.Pattern[bytes] | None:
    """Compile a pattern that matches any of these names, in which `*` stands for any text."""
    expression = "|".join(_translate(glob) for glob in globs)
    return re.compile(expression.encode()) if expression else None


def query_pattern(entries: Iterable[str]) -> re.Pattern[bytes] | None:
    """Compile a pattern for `has_parameter` from entries such as `preview` and `action=edit`."""
    return name_pattern(map(parameter_glob, entries))


def path_pattern(path: str) -> re.Pattern[bytes]:
    spelled = normalise_path(path.encode()) if path.startswith("/") else path.encode()
    glob = spelled.decode("latin-1")
    return re.compile(_translate(glob if "*" in glob else glob + "*").encode("latin-1"))


@lru_cache(1024)  # Every rule of every publisher may have the same long list.
def _translate(glob: str) -> str:
    # Only `*` is special, because names such as `filter[]` are common in queries.
    return fnmatch.translate(re.sub(r"[\[?]", r"[\g<0>]", glob))
