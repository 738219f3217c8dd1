"""Turns pydantic's errors into a problem and a suggestion that an operator can act on."""

import difflib
import re
from collections.abc import Iterable
from dataclasses import dataclass

from pydantic import SecretStr
from pydantic_core import ErrorDetails

from tenure.config.other_names import hint_for
from tenure.config.schema import KeyPath, Kind, Shape, dotted, shape_of

_REFERENCE = "docs/configuration.md lists every key."
_EXPECTED = {
    "model_type": "a group of keys",
    "dict_type": "a group of names",
    "tuple_type": "a list",
    "list_type": "a list",
    "string_type": "one value",
    "path_type": "a file's path",
    "bool": "true or false",
    "int": "a whole number",
    "float": "a number",
}


@dataclass(frozen=True, slots=True)
class Problem:
    path: KeyPath
    text: str
    suggestion: str
    related: tuple[KeyPath, ...] = ()
    """The other keys whose values contribute to the problem."""
    hide_key: bool = False


def explain(error: ErrorDetails, root: Shape) -> Problem:
    path = _key_path(error["loc"], root)
    if error["type"] == "extra_forbidden":
        return _unknown_key(path, root, has_value=error["input"] is not None)
    text, suggestion = _describe(error, root.at(path))
    if not suggestion:
        suggestion = _description(path, root)
    if _may_be_secret(error["input"], root.at(path)):
        text, suggestion = (_hide(part, error["input"]) for part in (text, suggestion))
    return Problem(path, text, suggestion)


def closest(word: str, choices: Iterable[str]) -> str | None:
    return next(iter(difflib.get_close_matches(word.lower()[:80], list(choices), n=1)), None)


def suggest(word: str, choices: Iterable[str]) -> str:
    choices = list(choices)
    if match := closest(word, choices):
        return f"Did you mean {match!r}?"
    return f"Use one of: {', '.join(choices[:30])}."


def _key_path(location: KeyPath, root: Shape) -> KeyPath:
    """The location without the steps that pydantic adds for a union's member or a name."""
    shape: Shape | None = root
    for depth, step in enumerate(location):
        if shape is None or shape.kind is Kind.VALUE or step == "[key]":
            return location[:depth]
        shape = shape.child(step)
    return location


def _unknown_key(path: KeyPath, root: Shape, has_value: bool) -> Problem:
    key = str(path[-1])
    parent = root.at(path[:-1])
    keys = list(parent.keys()) if parent else []
    elsewhere = [other for other, _ in root.walk() if other[-1] == key]
    nearly = difflib.get_close_matches(key[:80], keys, n=1, cutoff=0.85)
    if re.search(r"[:=]\S", key):
        suggestion = "Write `key: value`, with a colon and a space."
    elif not (has_value or nearly or elsewhere) and parent and _holds_secrets(parent):
        # In `{token: a,b}`, the end of the secret has become a key.
        advice = "Remove it, or put quotes around the value before it if that holds a comma."
        return Problem(path, "unknown key with no value", advice, hide_key=True)
    elif path[0] == "publishers" and len(path) > 2 and (hint := hint_for(key)):
        suggestion = hint
    elif elsewhere and not nearly:
        place = ".".join(elsewhere[0][:-1])
        suggestion = f"It belongs under {place}." if place else "It belongs at the top level."
    else:
        suggestion = suggest(key, keys)
    return Problem(path, "unknown key", suggestion)


def _describe(error: ErrorDetails, shape: Shape | None) -> tuple[str, str]:
    kind, given, context = error["type"], error["input"], error.get("ctx", {})
    if kind == "missing":
        return "this key is required", ""
    if given is None:
        return "this key has no value", "Give it one, or remove it to use the default."
    if kind == "value_error":
        # Our validators write "what is wrong; what to do".
        text, _, advice = str(context["error"]).partition("; ")
        return text, advice and advice[0].upper() + advice[1:] + "."
    if kind in ("enum", "literal_error"):
        choices = re.findall(r"'([^']*)'", context["expected"])
        shown = repr(given[:60]) if isinstance(given, str) else "this"
        return f"{shown} is not one of {', '.join(choices)}", suggest(str(given), choices)
    if 1 in (context.get("le"), context.get("lt")):
        bound = "at most" if "le" in context else "below"
        return f"this must be {bound} 100%", "Write a share as 40% or 0.4."
    if expected := _EXPECTED.get(kind) or _EXPECTED.get(kind.partition("_")[0]):
        keys = ", ".join(shape.keys()) if shape else ""
        return f"expected {expected}", keys and f"Write `key: value` lines for any of: {keys}."
    return re.sub(r"^(Input|String|Tuple|Value) should", "this must", error["msg"]), ""


def _description(path: KeyPath, root: Shape) -> str:
    """Return the description of this key, or of its nearest parent that has one."""
    for depth in range(len(path), 0, -1):
        parent = root.at(path[: depth - 1])
        field = parent.keys().get(str(path[depth - 1])) if parent else None
        if field and field.description:
            return f"{dotted(path[depth - 1 : depth])}: {' '.join(field.description.split())}"
    return _REFERENCE


def _holds_secrets(section: Shape) -> bool:
    return any(shape_of(field.annotation).inner is SecretStr for field in section.keys().values())


def _may_be_secret(given: object, shape: Shape | None) -> bool:
    """Whether the key holds a secret, or the value may be a URL with a password."""
    is_secret_key = shape is not None and shape.inner is SecretStr
    return isinstance(given, str) and (is_secret_key or "@" in given)


def _hide(text: str, secret: str) -> str:
    # A validator may have cut the value short, or put it in lower case.
    start = re.escape(repr(secret.strip())[1:-1][:8])
    return re.sub(rf"(?i)['\"]{start}.*?(?= is | has |$)", "this value", text)
