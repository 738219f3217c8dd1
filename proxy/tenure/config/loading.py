"""Builds `Settings` from a file, variables and flags, or reports every mistake in them.

The three are merged as plain values first, and each key remembers where it came from. A key that
fails is taken out and the rest validated again, so that one mistake does not hide another.
"""

import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from tenure.config import contradictions
from tenure.config.admin import AdminSettings
from tenure.config.errors import ConfigError, Mistake
from tenure.config.overrides import (
    FILE_VARIABLE,
    SettingOverride,
    as_variable,
    from_flags,
    from_variables,
)
from tenure.config.preset import is_edit
from tenure.config.problems import Problem, closest, explain
from tenure.config.schema import KeyPath, Kind, Shape, dotted, shape_of
from tenure.config.settings import Settings
from tenure.config.shorthand import expand_shorthand
from tenure.config.units import as_list
from tenure.config.yaml_file import YamlDocument, read_file, read_text

_ROOT = shape_of(Settings)
_ONLY_FOR_SERVING = [
    "listen",
    "workers",
    "admin",
    "purge",
    "tls",
    "clients",
    "access_log",
    "redis",
    "error_page",
]


def load_settings(
    file: Path | None = None,
    flags: Mapping[str, object] | None = None,
    *,
    variables: Mapping[str, str] | None = None,
    serving: bool = True,
) -> Settings:
    """Flags override variables, which override the file. Raises `ConfigError`.

    `flags` has the names of `overrides.FLAGS`, with None for one that was not given. Without
    `serving`, what only a running proxy needs (origins, ports, certificates) is not read.
    """
    draft = _gather(file, flags or {}, os.environ if variables is None else variables)
    if not serving:
        draft.forget_serving()
    return draft.finish(serving)


def load_values(file: Path | None, flags: Mapping[str, object]) -> dict[str, Any]:
    """Return the plain values from which `load_settings` would build the settings."""
    return _gather(file, flags, os.environ).values


def load_admin_settings(file: Path | None, address: str | None) -> AdminSettings:
    """Load only `admin`, so that a mistake elsewhere does not stop a client of the admin port."""
    draft = _gather(file, {"admin": address}, os.environ)
    draft.keep_only("admin")
    return draft.finish(serving=False).admin


def _gather(
    file: Path | None, flags: Mapping[str, object], variables: Mapping[str, str]
) -> "_Draft":
    if file is None and variables.get(FILE_VARIABLE):
        file = Path(variables[FILE_VARIABLE])
    draft = _Draft(read_file(file), file.parent) if file else _Draft(YamlDocument(""), Path())
    for override in (*from_variables(variables), *from_flags(flags)):
        draft.apply(override)
    return draft


class _Draft:
    def __init__(self, document: YamlDocument, folder: Path) -> None:
        self._document = document
        self._mistakes = list(document.mistakes)
        self._overridden: dict[KeyPath, str] = {}
        self._failed: set[KeyPath] = set()
        values = expand_shorthand(document.value, _ROOT, folder)
        if not isinstance(values, dict):
            advice = "Write `key: value` lines, such as `listen: 127.0.0.1:8080`."
            raise ConfigError([Mistake(document.source, 1, "", "this is not a config", advice)])
        self.values: dict[str, Any] = values

    def apply(self, override: SettingOverride) -> None:
        group, path = self.values, KeyPath()
        for step in override.path[:-1]:
            key = self._key_in_file(step, group, path)
            path = (*path, key)
            if not isinstance(group.get(key), dict):
                self._start_group(group, path, override.source)
            group = group[key]
        key = self._key_in_file(override.path[-1], group, path)
        path = (*path, key)
        try:
            shape = _ROOT.at(path)
            group[key] = expand_shorthand(_structured(override, shape), shape, Path())
            self._overridden[path] = override.source
        except ConfigError as error:
            self._mistakes += error.mistakes
            self._failed.add(path)

    def keep_only(self, key: str) -> None:
        self.values = {key: self.values.get(key, {})}

    def forget_serving(self) -> None:
        for key in _ONLY_FOR_SERVING:
            self.values.pop(key, None)
        for name in self._names("publishers"):
            for key in ("proxy", "origins", "token", "error_page"):
                self._remove(("publishers", name, key))

    def finish(self, serving: bool) -> Settings:
        class_names = self._names("classes")
        settings = self._validate()
        problems = [*contradictions.in_sharing(settings, class_names)]
        if serving:
            problems += contradictions.in_serving(settings)
        self._mistakes += [
            self._locate(each) for each in problems if not self._follows_from_failure(each)
        ]
        if self._mistakes:
            unique = dict.fromkeys(self._mistakes)
            raise ConfigError(sorted(unique, key=lambda each: (not each.line, each.line or 0)))
        return settings

    def _validate(self) -> Settings:
        while True:
            try:
                return Settings.model_validate(self.values)
            except ValidationError as error:
                problems = [self._explain(details) for details in error.errors()]
            problems = [each for each in problems if not self._is_copy(each.path)] or problems
            self._mistakes += [self._locate(each) for each in problems if self._is_new(each)]
            for path in {self._removable(problem.path) for problem in problems}:
                self._remove(path)
                self._failed.add(path)
            self._failed.update(key for problem in problems for key in _meant_keys(problem.path))

    def _explain(self, error: ErrorDetails) -> Problem:
        """A preset has taken `!entry` and `$replace` out of each list, which moved the rest."""
        problem = explain(error, _ROOT)
        edits, has_preset = is_edit(error["input"]), self._has_preset(problem.path)
        if edits and not has_preset and "preset_rules" in problem.path:
            preset = (*problem.path[:2], "preset")
            text = "this entry changes a preset, but the publisher has none"
            return Problem(problem.path, text, "Set `preset`, or remove it.", related=(preset,))
        if edits or not has_preset:
            return problem
        path = list(problem.path)
        written: Any = self.values
        for depth, step in enumerate(path):
            if isinstance(written, list) and isinstance(step, int):
                places = [index for index, each in enumerate(written) if not is_edit(each)]
                if step >= len(places):  # The entry is one of the preset's.
                    path[depth] = step + len(written) - len(places)
                    break
                path[depth] = places[step]
            elif not (isinstance(written, dict) and step in written):
                break
            written = written[path[depth]]
        return replace(problem, path=tuple(path))

    def _is_copy(self, path: KeyPath) -> bool:
        """A publisher's entries are also added to its preset's rules, and fail there again."""
        if path[2:4] != ("caching", "preset_rules") or len(path) < 5:
            return False
        written = self.values["publishers"][path[1]].get("caching", {}).get("preset_rules")
        return int(path[4]) >= len(written or ())

    def _has_preset(self, path: KeyPath) -> bool:
        in_publisher = path[:1] == ("publishers",) and len(path) > 2
        return in_publisher and bool(self.values["publishers"][path[1]].get("preset"))

    def _removable(self, path: KeyPath) -> KeyPath:
        """Return the key, or its nearest parent that exists. A list is removed as a whole."""
        group: Any = self.values
        for depth, step in enumerate(path):
            if not isinstance(group, dict) or step not in group:
                return path[:depth]
            group = group[step]
        return path

    def _follows_from_failure(self, problem: Problem) -> bool:
        """Whether the problem may only be there because a failed key was taken out."""
        return any(
            failed[: len(path)] == path[: len(failed)]
            for failed in self._failed
            for path in (problem.path, *problem.related)
        )

    def _is_new(self, problem: Problem) -> bool:
        """A section's problem is reported as well as its failed key, unless it names that key."""
        message = problem.text + problem.suggestion
        if not self._failed.isdisjoint(problem.related):
            return False
        return not any(
            failed == problem.path or (failed[:-1] == problem.path and str(failed[-1]) in message)
            for failed in self._failed
        )

    def _locate(self, problem: Problem) -> Mistake:
        source, line = self._document.source, None
        for depth in range(len(problem.path), 0, -1):
            if overrider := self._overridden.get(problem.path[:depth]):
                source, line = overrider, None
                break
            line = line or self._document.lines.get(problem.path[:depth])
        key = dotted(problem.path[:-1] if problem.hide_key else problem.path) if source else ""
        return Mistake(source, line, key, problem.text, problem.suggestion)

    def _start_group(self, group: dict[str, Any], path: KeyPath, source: str) -> None:
        """Make room for an override below a key that is absent, or is not a group of keys."""
        key = str(path[-1])
        shape = _ROOT.at(path)
        if group.get(key) is not None and shape and shape.kind in (Kind.SECTION, Kind.NAMED):
            advice = "Write `key: value` lines under it."
            self._mistakes.append(self._locate(Problem(path, "expected a group of keys", advice)))
        group[key] = {}
        self._overridden[path] = source

    def _key_in_file(self, step: str, group: dict[str, Any], path: KeyPath) -> str:
        """The name in the file that a variable's step stands for."""
        shape = _ROOT.at(path)
        if step in group or shape is None or shape.kind is not Kind.NAMED:
            return step
        return next((name for name in group if as_variable(name) == step), step)

    def _names(self, key: str) -> list[str]:
        group = self.values.get(key)
        return list(group) if isinstance(group, dict) else []

    def _remove(self, path: KeyPath) -> None:
        if not path:
            self.values = {}
        elif self._removable(path) == path:
            group: Any = self.values
            for step in path[:-1]:
                group = group[step]
            del group[path[-1]]


def _meant_keys(path: KeyPath) -> Iterator[KeyPath]:
    """Yield the key that an unknown one probably means, so that it is not reported as missing."""
    parent = _ROOT.at(path[:-1])
    if path and parent and (meant := closest(str(path[-1]), parent.keys())):
        yield (*path[:-1], meant)


def _structured(override: SettingOverride, shape: Shape | None) -> object:
    """A variable for a list or a group of keys may hold YAML, or a list with commas."""
    value = override.value
    if not isinstance(value, str) or shape is None or shape.kind is Kind.VALUE:
        return value
    if not value.startswith(("[", "{")):
        return as_list(value) if shape.kind is Kind.LIST else value
    document = read_text(value, override.source)
    if document.mistakes:
        raise ConfigError(document.mistakes)
    return document.value
