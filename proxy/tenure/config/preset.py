"""Reads a preset, and lays a publisher's own keys over it. Both are still plain values here.

A single value replaces the preset's. A list adds to the preset's, so that naming one more cookie
cannot lose a protection, and only `!entry`, `$replace` and `[]` take entries away. The preset's
rules become `preset_rules`, which apply beneath the publisher's own, so none of them is hidden.
"""

from functools import cache
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from tenure.config import tracking
from tenure.config.errors import ConfigError, Mistake
from tenure.config.problems import closest, explain
from tenure.config.schema import KeyPath, dotted, shape_of
from tenure.config.section import Section
from tenure.config.shorthand import BLANK, expand_shorthand
from tenure.config.yaml_file import read_file

FOLDER = Path(__file__).parent / "presets"
REPLACE = "$replace"

_Group = dict[str, Any]


def preset_names() -> list[str]:
    return sorted(file.stem for file in FOLDER.glob("*.yaml"))


def is_removal(entry: object) -> bool:
    return isinstance(entry, str) and entry.startswith("!")


def is_edit(entry: object) -> bool:
    return entry == REPLACE or is_removal(entry)


def with_preset(values: Any, model: type[Section], *, keep_edits: bool = False) -> Any:
    """Return a publisher's values with its preset's. Raises `ValidationError`.

    With `keep_edits`, the result can be laid over the preset again and stays the same.
    """
    if not isinstance(values, dict) or not isinstance(name := values.get("preset"), str):
        return values
    merge = _Merge(keep_edits)
    name = name.lower()
    if name in (names := preset_names()):
        values = merge.publisher(_read(FOLDER / f"{name}.yaml", model), values | {"preset": name})
    else:
        hint = f"did you mean {close}? The" if (close := closest(name, names)) else "the"
        problem = f"{name[:64]!r} is not a preset; {hint} presets are {', '.join(names)}"
        merge.refuse(("preset",), name, problem)
    if merge.errors:
        raise ValidationError.from_exception_data(model.__name__, merge.errors)
    return values


@cache
def _read(file: Path, model: type[Section]) -> _Group:
    """A preset is checked by itself, so that its mistakes are not blamed on the operator's file."""
    document, shape = read_file(file), shape_of(model)
    values: Any = expand_shorthand(document.value, shape, file.parent)
    try:
        model.model_validate(values)
    except ValidationError as error:
        for problem in (explain(details, shape) for details in error.errors()):
            line, key = document.lines.get(problem.path), dotted(problem.path)
            mistake = Mistake(document.source, line, key, problem.text, problem.suggestion)
            document.mistakes.append(mistake)
    if document.mistakes:
        raise ConfigError(document.mistakes)
    return dict(values)


class _Merge:
    def __init__(self, keep_edits: bool) -> None:
        self.errors: list[Any] = []
        self._keep_edits = keep_edits

    def publisher(self, preset: _Group, own: _Group) -> _Group:
        base, caching = dict(preset.get("caching", {})), own.get("caching", {})
        if not isinstance(caching, dict):
            return own
        if rules := base.pop("rules", None):
            base["preset_rules"] = [_with_additions(rule, base, caching) for rule in rules]
        merged: _Group = self._value({**preset, "caching": base}, own, ())
        if isinstance(rules := caching.get("rules"), list | tuple):
            kept = _still_in(merged["caching"], base)
            merged["caching"]["rules"] = [
                self._rule(kept, rule, ("caching", "rules", index))
                for index, rule in enumerate(rules)
            ]
        return {key: merged[key] for key in (*own, *merged) if key in merged}

    def refuse(self, path: KeyPath, given: object, problem: str) -> None:
        context = {"error": ValueError(problem)}
        self.errors.append({"type": "value_error", "loc": path, "input": given, "ctx": context})

    def _rule(self, base: _Group, rule: object, path: KeyPath) -> object:
        """A rule's list replaces the publisher's, so it needs the preset's entries too."""
        if is_edit(rule):
            self.refuse(path, rule, "this is not a rule; change the preset's rules in preset_rules")
        if not isinstance(rule, dict):
            return rule
        return {key: self._value(base.get(key), own, (*path, key)) for key, own in rule.items()}

    def _value(self, base: Any, own: Any, path: KeyPath) -> Any:
        if isinstance(base, list) and (own is None or own is BLANK):
            return base  # A key whose entries are all commented out asks for nothing.
        if isinstance(own, list | tuple) and own and isinstance(base, list | None):
            return self._list(base or [], list(own), path)
        if isinstance(own, dict) and isinstance(base, dict | None):
            return self._group(base or {}, own, path)
        return own

    def _group(self, base: _Group, own: _Group, path: KeyPath) -> _Group:
        holds_headers = bool(path) and str(path[-1]).endswith("_headers")
        if not holds_headers:
            merged = {key: self._value(base.get(key), own[key], (*path, key)) for key in own}
            return base | merged
        named, known = {str(name).lower() for name in own}, {name.lower() for name in base}
        merged = {name: value for name, value in base.items() if name.lower() not in named}
        for name, value in own.items():
            if value is not None or self._keep_edits or str(name).lower() not in known:
                merged[name] = value
        return merged

    def _list(self, base: list[Any], own: list[Any], path: KeyPath) -> list[Any]:
        """The operator's entries come first, so that an error's position is the one in the file."""
        if path == ("caching", "rules"):
            return own
        remaining = [] if REPLACE in own else base
        for index, entry in enumerate(own):
            if not is_removal(entry):
                continue
            if _without(base, entry[1:], path) == base:
                known = ", ".join(name for each in base for name in _names(each)) or "none"
                problem = f"the preset has no {entry[1:65]!r} here to remove; it has {known}"
                self.refuse((*path, index), entry, problem)
            remaining = _without(remaining, entry[1:], path)
        entries = own if self._keep_edits else [each for each in own if not is_edit(each)]
        return entries + [each for each in remaining if each not in entries]


def _without(entries: list[Any], name: str, path: KeyPath) -> list[Any]:
    key = str(path[-1])
    if name in tracking.LISTS.get(key, ()):
        entries = list(tracking.expanded(key, entries))
    if key.endswith("_headers"):
        return [each for each in entries if each.lower() != name.lower()]
    return [each for each in entries if name not in _names(each)]


def _names(entry: object) -> list[str]:
    """A rule is known by its path, or else by its query."""
    if isinstance(entry, dict):
        return [entry["path"]] if entry.get("path") else list(entry.get("query", ()))
    return [str(entry)]


def _with_additions(rule: _Group, base: _Group, own: _Group) -> _Group:
    """A list or group in a preset's rule replaces the preset's entries, but not the operator's."""
    result = dict(rule)
    for key, entries in rule.items():
        given, usual = own.get(key), base.get(key)
        if isinstance(entries, list) and isinstance(given, list | tuple):
            known = [*(usual or ()), *entries]
            if key in tracking.LISTS:
                known += tracking.expanded(key, known)
            added = [each for each in given if isinstance(each, str) and not is_edit(each)]
            result[key] = entries + [each for each in added if each not in known]
        elif isinstance(entries, dict) and isinstance(given, dict):
            named = {name.lower() for name in (*entries, *(usual or ()))}
            result[key] = entries | {
                name: value for name, value in given.items() if str(name).lower() not in named
            }
    return result


def _still_in(merged: _Group, base: _Group) -> _Group:
    """Return the preset's lists and headers, without what the publisher has removed."""
    kept: _Group = {}
    for key, value in base.items():
        now = merged[key]
        if isinstance(value, list) and isinstance(now, list | tuple):
            if key in tracking.LISTS and tracking.ENTRY not in now:
                value = tracking.expanded(key, value)
            kept[key] = [each for each in value if each in now]
        elif isinstance(value, dict) and isinstance(now, dict):
            kept[key] = {name: now[name] for name in value if now.get(name) is not None}
    return kept
