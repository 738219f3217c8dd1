"""Flags and TENURE_* variables, each as a value for one key of the file."""

import difflib
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from tenure.config.publishers import DEFAULT
from tenure.config.schema import Kind, shape_of
from tenure.config.settings import Settings

PREFIX = "TENURE_"
FILE_VARIABLE = PREFIX + "CONFIG"

FLAGS: dict[str, tuple[str, ...]] = {
    "origin": ("publishers", DEFAULT, "origins"),
    "preset": ("publishers", DEFAULT, "preset"),
    "listen": ("listen",),
    "admin": ("admin", "listen"),
    "capacity": ("cache", "capacity"),
    "headroom": ("cache", "headroom"),
    "utility": ("cache", "utility"),
    "algorithm": ("control", "algorithm"),
    "redis": ("redis", "url"),
    "workers": ("workers",),
}

# Kubernetes sets these for every service whose name starts with "tenure".
_SERVICE_LINK = re.compile(r".*_(SERVICE_HOST|SERVICE_PORT.*|PORT|PORT_\d+_[A-Z_]+)")


@dataclass(frozen=True, slots=True)
class SettingOverride:
    source: str
    path: tuple[str, ...]
    value: object


def from_flags(flags: Mapping[str, object]) -> Iterator[SettingOverride]:
    for name, value in flags.items():
        if value is not None:
            yield SettingOverride(f"--{name}", FLAGS[name], value)


def from_variables(variables: Mapping[str, str]) -> list[SettingOverride]:
    """The overrides in the order in which they apply: a whole section before its keys."""
    short_names = _short_names()
    overrides = []
    for name, value in sorted(variables.items()):
        if not name.startswith(PREFIX) or not value.strip():
            continue
        if name in short_names:
            overrides.append(SettingOverride(name, short_names[name], value.strip()))
        elif "__" in name:
            path = tuple(name.removeprefix(PREFIX).lower().split("__"))
            overrides.append(SettingOverride(name, path, value.strip()))
    return sorted(overrides, key=lambda override: len(override.path))


def unknown_variables(variables: Mapping[str, str]) -> Iterator[str]:
    """A warning for each variable that means nothing. Other programs may have set it."""
    known = [*_short_names(), FILE_VARIABLE]
    for name in sorted(variables):
        unknown = name.startswith(PREFIX) and "__" not in name and name not in known
        if unknown and not _SERVICE_LINK.fullmatch(name):
            close = difflib.get_close_matches(name, known, n=1, cutoff=0.8)
            hint = f" Did you mean {close[0]}?" if close else ""
            yield f"{name} is not a setting, so it is ignored.{hint}"


def as_variable(name: str) -> str:
    """A publisher's or class's name as a variable can spell it."""
    return re.sub(r"[.-]", "_", name).lower()


def _short_names() -> dict[str, tuple[str, ...]]:
    """The variables that need no double underscore: the flags' names, and every fixed key."""
    paths = {
        "_".join(path): path
        for path, field in shape_of(Settings).walk()
        if not {"NAME", "N"} & set(path) and shape_of(field.annotation).kind is not Kind.SECTION
    }
    return {PREFIX + name.upper(): path for name, path in (paths | FLAGS).items()}
