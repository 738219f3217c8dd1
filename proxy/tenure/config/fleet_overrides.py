"""Keys that the API has overridden for the whole fleet, and how they are laid over a config.

Redis and every node's state file each hold a copy of the overrides. Any two copies merge key by
key, and the later change wins. So a copy that was lost or is out of date can be repaired from any
other. Taking an override back is recorded as a change, or an old copy would bring it back.
"""

import codecs
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import msgspec
from pydantic import ValidationError

from tenure.config import contradictions
from tenure.config.control import ClassSettings, Guarantees
from tenure.config.problems import explain, suggest
from tenure.config.publishers import DEFAULT, PublisherSettings
from tenure.config.schema import dotted, shape_of
from tenure.config.settings import Settings

_VERSION = 1
_GUARANTEES = tuple(Guarantees.model_fields)
KEYS = {"publishers": ("class", *_GUARANTEES), "classes": ("utility", "beta", "weight")}

Value = str | float | None
Subject = tuple[str, str]
"""A section and a name in it."""


class FleetOverride(msgspec.Struct, frozen=True, omit_defaults=True):
    section: str
    name: str
    key: str
    value: Value
    """The value as it would be written in the file. None stands for leaving the key out."""
    time: float
    by: str = ""
    taken_back: bool = False

    @property
    def subject(self) -> Subject:
        return self.section, self.name

    @property
    def path(self) -> str:
        return f"{self.section}.{self.name}.{self.key}"


OverrideSet = dict[tuple[str, str, str], FleetOverride]


class _Heading(msgspec.Struct):
    version: int


class _Document(_Heading):
    overrides: list[FleetOverride]


class LaterVersionError(ValueError):
    """A later release wrote the overrides, so this one must not change them."""


def encode(overrides: OverrideSet) -> bytes:
    document = _Document(_VERSION, [overrides[key] for key in sorted(overrides)])
    return msgspec.json.format(msgspec.json.encode(document)) + b"\n"


def decode(data: bytes) -> OverrideSet:
    """Read the overrides from Redis's value or a state file. Raises `ValueError`."""
    data = data.removeprefix(codecs.BOM_UTF8)  # An editor may have added it to a state file.
    try:
        if (version := msgspec.json.decode(data, type=_Heading).version) > _VERSION:
            raise LaterVersionError(f"it is in format {version}, from a later release")
        return merged({}, msgspec.json.decode(data, type=_Document).overrides)
    except (msgspec.DecodeError, RecursionError) as error:
        raise ValueError(str(error)) from None


def merged(overrides: OverrideSet, changes: Iterable[FleetOverride]) -> OverrideSet:
    overrides = dict(overrides)
    for change in changes:
        key = (*change.subject, change.key)
        # Ties are broken alike everywhere, or two nodes would overwrite each other for ever.
        if key not in overrides or (change.time, repr(change)) > (
            overrides[key].time,
            repr(overrides[key]),
        ):
            overrides[key] = change
    return overrides


def in_force(overrides: OverrideSet) -> list[FleetOverride]:
    return [overrides[key] for key in sorted(overrides) if not overrides[key].taken_back]


@dataclass(frozen=True, slots=True)
class Overlay:
    settings: Settings
    ignored: dict[Subject, str]
    """Why a publisher's or class's overrides do not fit. It keeps the file's values."""


def lay_over(settings: Settings, overrides: OverrideSet) -> Overlay:
    changes: dict[Subject, dict[str, Value]] = {}
    for each in sorted(in_force(overrides), key=lambda each: -each.time):
        changes.setdefault(each.subject, {})[each.key] = each.value
    publishers, classes, ignored = dict(settings.publishers), dict(settings.classes), {}
    for (section, name), values in changes.items():
        try:
            check_keys(section, values)
            if section == "publishers":
                publishers[name] = _publisher(settings, name, values)
            else:
                classes[name] = _class(settings, name, values)
        except ValueError as error:
            ignored[section, name] = str(error)
    result = settings.model_copy(update={"publishers": publishers, "classes": classes})
    # Floors must fit together. The latest overrides are ignored until the rest fit.
    for section, name in changes:
        if section == "publishers" and (section, name) not in ignored:
            old, new = settings.publishers[name], publishers[name]
            if (new.min_share or 0) <= (old.min_share or 0) and new.budget == old.budget:
                continue
            problem = next(contradictions.floors_above_capacity(result), None)
            if problem is None:
                break
            publishers[name], ignored[section, name] = old, f"{problem.text}. {problem.suggestion}"
    return Overlay(result, ignored)


def check_keys(section: str, keys: Iterable[str]) -> None:
    for key in keys:
        if key not in KEYS.get(section, ()):
            raise ValueError(
                f"{key[:64]!r} cannot be overridden. {suggest(key, KEYS.get(section, ()))}"
            )


def value_in(settings: Settings, override: FleetOverride) -> Value:
    """Return the value that these settings have for the key, or None if they leave it out."""
    holder: object = settings.publishers.get(override.name)
    if override.section == "classes":
        holder = settings.classes.get(override.name, ClassSettings())
    if override.key not in KEYS.get(override.section, ()):
        return None
    value: Value = getattr(holder, "class_name" if override.key == "class" else override.key, None)
    return value


def _publisher(settings: Settings, name: str, values: Mapping[str, Value]) -> PublisherSettings:
    if name not in settings.publishers:
        raise ValueError(
            f"there is no publisher {name[:64]!r}. {suggest(name, settings.publishers)}"
        )
    publisher = settings.publishers[name]
    class_name = str(values.get("class", publisher.class_name) or DEFAULT)
    _check_class_name(settings, class_name)
    wanted = {key: values.get(key, getattr(publisher, key)) for key in _GUARANTEES}
    return publisher.model_copy(
        update={**dict(_validated(Guarantees, wanted)), "class_name": class_name}
    )


def _class(settings: Settings, name: str, values: Mapping[str, Value]) -> ClassSettings:
    _check_class_name(settings, name)
    # This is checked here and not in the API, so that a value in Redis cannot import code either.
    if ":" in str(values.get("utility")):
        raise ValueError("utility: a name with ':' imports code, so only the file may give one.")
    wanted = dict(settings.classes.get(name, ClassSettings()))
    if values.get("utility", wanted["utility"]) != wanted["utility"]:
        wanted |= {"beta": None, "weighting": None}  # They describe the file's utility.
    given = {key: value for key, value in (wanted | dict(values)).items() if value is not None}
    result: ClassSettings = _validated(ClassSettings, given)
    return result


def _check_class_name(settings: Settings, name: str) -> None:
    if name != DEFAULT and name not in settings.classes:
        advice = suggest(name, dict.fromkeys([*settings.classes, DEFAULT]))
        raise ValueError(f"there is no class {name[:64]!r}. {advice}")


def _validated(model: type[Guarantees | ClassSettings], values: Mapping[str, object]) -> Any:
    try:
        return model.model_validate(values)
    except ValidationError as error:
        problem = explain(error.errors()[0], shape_of(model))
        text = ": ".join(filter(None, (dotted(problem.path), problem.text)))
        raise ValueError(f"{text}. {problem.suggestion}") from None
