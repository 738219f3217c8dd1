"""Warns of a name or a pattern that is valid, but would never match what its writer meant.

Such an entry is often a bypass, so the mistake would show only as one visitor's page in another's
browser.
"""

import difflib
import re
from collections.abc import Iterator

from tenure.config import tracking
from tenure.config.preset import REPLACE, is_removal
from tenure.config.regexes import as_globs, is_regex, respelling
from tenure.config.schema import KeyPath, dotted, shape_of
from tenure.config.section import Section
from tenure.config.settings import Settings

_COOKIE_GLOBS = frozenset({"bypass_cookies", "no_store_cookies", "keep_cookies", "drop_cookies"})
_GLOBS = _COOKIE_GLOBS | {"ignore_query", "bypass_query", "query", "path"}
_GLOBS |= {"content_type", "default_freshness_types"}
_NAMES = frozenset({"key_cookies", "key_headers", "bypass_headers", "remove_headers", "paths"})
_NAMES |= {"remove_request_headers"}


def pattern_warnings(settings: Settings) -> Iterator[str]:
    for name, publisher in settings.publishers.items():
        # Only the first place is named, as an entry is also copied into the preset's rules.
        seen = set()
        for path, entry in _entries(publisher, ("publishers", name)):
            key = str(path[-1])
            if (key, entry) not in seen and (problem := _problem(key, entry)):
                seen.add((key, entry))
                yield f"{dotted(path)}: {entry[:120]!r} {problem}.".replace("\\\\", "\\")


def _entries(section: Section, path: KeyPath) -> Iterator[tuple[KeyPath, str]]:
    for key, (_, value) in zip(shape_of(type(section)).keys(), section, strict=True):
        is_list = isinstance(value, tuple)
        for index, each in enumerate(value if is_list else [value]):
            if isinstance(each, Section) and key != "health":
                yield from _entries(each, (*path, key, index) if is_list else (*path, key))
            elif isinstance(each, str) and (key in _GLOBS or key in _NAMES):
                yield (*path, key), each


def _problem(key: str, entry: str) -> str | None:
    if is_removal(entry) or entry == REPLACE:
        return "is read as a name, because this publisher has no preset to change"
    if entry == tracking.ENTRY:
        return (
            None if key in tracking.LISTS else f"is a list only in {' and '.join(tracking.LISTS)}"
        )
    if entry.startswith("$") and (close := _closest_keyword(entry)):
        return f"is read as a name; did you mean {close}"
    if key in _NAMES:
        return _problem_of_name(key, entry)
    if key in ("drop_cookies", "ignore_query") and re.fullmatch(r"([\w-]+\.){2,}\*", entry):
        return None  # `Drupal.visitor.*` is most likely a glob, and a miss here does no harm.
    if is_regex(entry):
        advice = respelling(entry, is_path=key == "path")
        return f"looks like a regular expression, but only * is special here; {advice}"
    if key == "ignore_query" and any(sign in entry for sign in "=&?, "):
        return "is not the name of one parameter; list each name alone, as in [gclid, fbclid]"
    is_name = key in _COOKIE_GLOBS or key == "ignore_query"
    if is_name and entry.endswith(("_", "-")) and entry.strip("_-") and "*" not in entry:
        return f'matches only this whole name; for names that start with it, write "{entry}*"'
    return None


def _problem_of_name(key: str, entry: str) -> str | None:
    if not (is_regex(entry) or "*" in entry):
        return None
    names = as_globs(entry, is_path=key == "paths")
    advice = "list each one in full"
    if names and not any("*" in name for name in names):
        advice = f"write {', '.join(names)}"
    return f"looks like a pattern, but this key takes no patterns; {advice}"


def _closest_keyword(entry: str) -> str | None:
    close = difflib.get_close_matches(entry.lower()[:80], [tracking.ENTRY, REPLACE], 1, 0.8)
    return close[0] if close else None
