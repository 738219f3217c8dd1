"""A policy holds the caching settings that apply to one path of a publisher."""

import fnmatch
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum

from tenure.rules.path_readings import other_readings
from tenure.rules.routing import normalise_path


class SetCookieRule(StrEnum):
    """What becomes of a response that sets a cookie."""

    REFUSE = "refuse"
    STRIP = "strip"
    STORE = "store"


@dataclass(frozen=True, slots=True)
class Policy:
    """Durations are in seconds, and header names in lower case unless they are sent."""

    default_freshness: float | None = None
    forced_freshness: float | None = None
    error_freshness: float | None = None
    grace: float = 0.0
    error_grace: float | None = None
    bypass: bool = False
    bypass_cookies: re.Pattern[bytes] | None = None
    bypass_headers: tuple[bytes, ...] = ()
    ignore_query: re.Pattern[bytes] | None = None
    sort_query: bool = False
    key_headers: tuple[bytes, ...] = ()
    key_cookies: tuple[bytes, ...] = ()
    obey_client_no_cache: bool = True
    set_cookie: SetCookieRule = SetCookieRule.REFUSE
    set_headers: tuple[tuple[bytes, bytes], ...] = ()
    remove_headers: frozenset[bytes] = frozenset()
    shared_fetch_timeout: float = 5.0
    esi: bool = False
    compress: bool = False
    compress_private: bool = False


class Policies:
    """A publisher's policy, and the paths that have their own. The first match wins."""

    def __init__(self, default: Policy, by_path: Sequence[tuple[str, Policy]] = ()) -> None:
        self.default = default
        self._by_path = [(path_pattern(path), policy) for path, policy in by_path]

    def for_target(self, target: bytes) -> Policy:
        """A path bypasses the cache if origins could read it as one with another policy."""
        if not self._by_path:
            return self.default
        policy = self._first_match(target)
        for reading in other_readings(target, keeping_dots=True):
            if self._first_match(reading) is not policy:
                return replace(policy, bypass=True)
        return policy

    def _first_match(self, target: bytes) -> Policy:
        path = normalise_path(target)
        for pattern, policy in self._by_path:
            if pattern.match(path):
                return policy
        return self.default


def name_pattern(globs: Iterable[str]) -> re.Pattern[bytes] | None:
    """Compile a pattern that matches any of these names, in which `*` stands for any text."""
    expression = "|".join(_translate(glob) for glob in globs)
    return re.compile(expression.encode()) if expression else None


def path_pattern(path: str) -> re.Pattern[bytes]:
    spelled = normalise_path(path.encode()) if path.startswith("/") else path.encode()
    glob = spelled.decode("latin-1")
    return re.compile(_translate(glob if "*" in glob else glob + "*").encode("latin-1"))


def _translate(glob: str) -> str:
    # Only `*` is special, because names such as `filter[]` are common in queries.
    return fnmatch.translate(re.sub(r"[\[?]", r"[\g<0>]", glob))
