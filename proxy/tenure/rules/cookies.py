"""Parses a Cookie field as leniently as origins do, and finds names in one without parsing it."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache

from tenure.rules.messages import Fields

Globs = tuple[str, ...]

MOST_COOKIES = 256
_LONGEST_FIELD = 16 * 2**10
_NEXT_COOKIE = r"\A(?:[^;]*+;)*?"
# Django strips every kind of Unicode space from a name. No configured name has such a byte.
_SPACE = r"[\x00-\x20\x7f-\xff]"
_LEADING_SPACE = rf"(?:{_SPACE}|\+|%20)*+"
# PHP reads `name[key]` as `name`, and a decoded name ends at a zero byte.
_END_OF_NAME = rf"(?={_SPACE}*+(?:[=;,\[]|%5[Bb]|%00|\Z))"
_BEFORE_VALUE = rf"(?={_SPACE}*+(?:[=\[]|%5[Bb]|%00))"
_AS_UNDERSCORE = r"(?:[_. +\[]|%(?:5[FfBb]|2[0Ee]))"
# Other parsers also split at commas and spaces, and drop the quotes around a name.
_ANY_SEPARATOR = r"(?<![^;,\"\x00-\x20\x7f-\xff])"


def is_excessive(value: bytes) -> bool:
    """No browser sends so much, and searching it for names would hold up the worker."""
    return len(value) > _LONGEST_FIELD or value.count(b";") >= MOST_COOKIES


def parse_cookies(value: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Yield every name and value, with repeats. `http.cookies` would stop at a malformed one."""
    for pair in value.split(b";"):
        name, _, content = pair.partition(b"=")
        yield name.strip(), content.strip()


def changes_cookie(response_fields: Fields, sent: bytes, names: Sequence[bytes]) -> bool:
    """Whether a response gives one of these cookies another value than it had, or deletes it."""
    for field, line in response_fields:
        if field.lower() != b"set-cookie":
            continue
        (name, value), *attributes = parse_cookies(line)
        if name in names:
            # PHP deletes a cookie with Max-Age=0, and others with an empty value.
            deletes = not value or any((k.lower(), v) == (b"max-age", b"0") for k, v in attributes)
            before = [content for each, content in parse_cookies(sent) if each == name]
            if before != ([] if deletes else [value]):
                return True
    return False


@lru_cache(256)
def cookie_finder(
    globs: Globs, keep: Globs | None, drop: Globs, key: Globs
) -> re.Pattern[bytes] | None:
    """Its `search` finds one of these cookies in a field, in any spelling that decodes to it."""
    if not globs:
        return None
    return re.compile(f"{_NEXT_COOKIE}(?:{_any_of(globs, keep, drop, key)})".encode())


@lru_cache(256)
def lookalike_finder(globs: Globs) -> re.Pattern[bytes] | None:
    """It also finds a cookie inside another's value, and a whole name in another case.

    In another case, a glob would match unrelated cookies, as `SESS*` would `session_count`.
    """
    star = r"[^;=,\"\x00-\x20\x7f-\xff]"
    names = "|".join(
        f"(?{'' if '*' in glob else 'i'}:{_alternatives([glob], _any_spelling, star)})"
        for glob in globs
        if glob != "*"
    )
    pattern = rf'{_ANY_SEPARATOR}(?:\+|%20)*+(?:{names})"?{_BEFORE_VALUE}'
    return re.compile(pattern.encode()) if names else None


@lru_cache(256)
def kept_names(keep: Globs | None, drop: Globs, key: Globs) -> re.Pattern[bytes] | None:
    """Its `match` tells whether one cookie is passed on. It is None if they all are."""
    return None if keep is None and not drop else re.compile(_kept(keep, drop, key).encode())


@lru_cache(256)
def significant_finder(
    bypass: Globs, keep: Globs | None, drop: Globs, key: Globs
) -> re.Pattern[bytes]:
    """Its `search` finds nothing in a field that counts for as little as no field at all."""
    branches = [_kept(keep, drop, key), *([_any_of(bypass, keep, drop, key)] if bypass else [])]
    return re.compile(f"{_NEXT_COOKIE}(?:{'|'.join(dict.fromkeys(branches))})".encode())


def _any_of(globs: Globs, keep: Globs | None, drop: Globs, key: Globs) -> str:
    """Where cookies are cleaned, a lone `*` is any that is passed on and is not in the key."""
    known = drop + key if drop or keep is not None else ()
    branches = [_kept(keep, known, ())] if "*" in globs else []
    if named := [glob for glob in globs if glob != "*"]:
        branches.append(_decoded(named))
    return "|".join(branches)


def _kept(keep: Globs | None, drop: Globs, key: Globs) -> str:
    def exactly(globs: Sequence[str]) -> str:
        return _alternatives(globs, re.escape, "[^;=]") + r"\s*+(?:[=;]|\Z)"

    passes = "(?=[^;])" + (f"(?!{exactly(drop)})" if drop else "")
    if keep is not None:
        passes += exactly(keep) if keep else "(?!)"
    return rf"\s*+(?:{exactly(key)}|{passes})" if key else rf"\s*+{passes}"


def _decoded(globs: Sequence[str]) -> str:
    # Most names are ruled out by their first letter, which is quicker than trying each branch.
    firsts = "".join(sorted({glob[0] for glob in globs}))
    guard = "" if "*" in firsts else f"(?=[{re.escape(firsts)}%_.\\[])"
    return _LEADING_SPACE + guard + _alternatives(globs, _any_spelling, "[^;=]") + _END_OF_NAME


def _any_spelling(text: str) -> str:
    """PHP decodes `%xx` in a name, and then turns dots, spaces and `[` into underscores."""
    return "".join(
        _AS_UNDERSCORE if each in "_." else f"(?:{re.escape(each)}|%(?i:{ord(each):02x}))"
        for each in text
    )


def _alternatives(globs: Sequence[str], spell: Callable[[str], str], star: str) -> str:
    def translate(glob: str) -> str:
        first, *rest = map(spell, glob.split("*"))
        if not rest:
            return first
        # As in `fnmatch`, only the last star may backtrack, which keeps the search linear.
        middle = "".join(f"(?>{star}*?{part})" for part in rest[:-1])
        return f"{first}{middle}{star}*{rest[-1] or '+'}"

    return f"(?:{'|'.join(map(translate, globs))})"
