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
from tenure.rules.queries import Parameters, QueryPattern, is_too_long, query_readings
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
    bypass_query: QueryPattern | None = None
    bypass_headers: tuple[bytes, ...] = ()
    ignore_query: re.Pattern[bytes] | None = None
    selecting_query: QueryPattern | None = None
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
    query: QueryPattern | None
    policy: Policy
    refinements: Sequence["Rule"] = ()
    """The first of these that also matches gives the policy instead."""


class Policies:
    """A publisher's policy, and the targets that have their own. The first match wins."""

    def __init__(self, default: Policy, rules: Sequence[Rule] = ()) -> None:
        self.default = default
        self._rules = rules
        self._queries = {
            each.query for rule in rules for each in (rule, *rule.refinements) if each.query
        }

    def for_target(self, target: bytes) -> Policy:
        """A target bypasses the cache if origins could read it as one with another policy."""
        if not self._rules:
            return self.default
        path = normalise_path(target)
        reads_query = b"?" in target and any(each.may_match(target) for each in self._queries)
        if reads_query and is_too_long(target):
            return replace(self.default, bypass=True)
        query, *others = query_readings(target) if reads_query else [()]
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
            rule.query is None or rule.query.matches(query)
        ):
            return _first_match(rule.refinements, path, query, rule.policy)
    return default


def name_pattern(globs: Iterable[str]) -> re.Pattern[bytes] | None:
    """Compile a pattern that matches any of these names, in which `*` stands for any text."""
    return _name_pattern(tuple(globs))


@lru_cache(1024)  # Every rule of every publisher may have the same long list.
def _name_pattern(globs: tuple[str, ...]) -> re.Pattern[bytes] | None:
    return re.compile("|".join(map(_translate, globs)).encode()) if globs else None


@lru_cache(1024)
def query_pattern(entries: tuple[str, ...]) -> QueryPattern | None:
    parts = (entry.partition("=") for entry in entries)
    whole = name_pattern(f"{name}\0{value if equals else '*'}" for name, equals, value in parts)
    words = (max(re.findall("[A-Za-z0-9]*", entry), key=len) for entry in entries)
    return None if whole is None else QueryPattern(whole, re.compile("|".join(words).encode()))


@lru_cache(1024)
def path_pattern(path: str) -> re.Pattern[bytes]:
    spelled = normalise_path(path.encode()) if path.startswith("/") else path.encode()
    glob = spelled.decode("latin-1")
    return re.compile(_translate(glob if "*" in glob else glob + "*").encode("latin-1"))


def _translate(glob: str) -> str:
    # Only `*` is special, because names such as `filter[]` are common in queries.
    return fnmatch.translate(re.sub(r"[\[?]", r"[\g<0>]", glob))
