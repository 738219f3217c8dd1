"""Describes the shape of the config, using the annotations of its models."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto
from functools import cache
from types import NoneType, UnionType
from typing import Annotated, Any, Union, get_args, get_origin

from pydantic.fields import FieldInfo

from tenure.config.section import Section

KeyPath = tuple[str | int, ...]


class Kind(Enum):
    SECTION = auto()
    """The group has a fixed set of keys."""
    NAMED = auto()
    """The operator chooses the keys of the group."""
    LIST = auto()
    VALUE = auto()


@dataclass(frozen=True, slots=True)
class Shape:
    kind: Kind
    inner: Any
    """A section's model, the type of a container's items, or a value's own type."""
    optional: bool = False

    def keys(self) -> dict[str, FieldInfo]:
        return _keys(self.inner) if self.kind is Kind.SECTION else {}

    def child(self, step: str | int) -> "Shape | None":
        if self.kind is (Kind.LIST if isinstance(step, int) else Kind.NAMED):
            return shape_of(self.inner)
        field = self.keys().get(str(step))
        return shape_of(field.annotation) if field else None

    def at(self, path: KeyPath) -> "Shape | None":
        if not path:
            return self
        child = self.child(path[0])
        return child.at(path[1:]) if child else None

    def walk(self, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], FieldInfo]]:
        """Yield every key below. `NAME` stands for a chosen name, and `N` for a list index."""
        if self.kind in (Kind.NAMED, Kind.LIST):
            yield from shape_of(self.inner).walk(
                (*path, "NAME" if self.kind is Kind.NAMED else "N")
            )
        for key, field in self.keys().items():
            yield (*path, key), field
            yield from shape_of(field.annotation).walk((*path, key))


def shape_of(annotation: Any, optional: bool = False) -> Shape:
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return shape_of(arguments[0], optional)
    if origin in (Union, UnionType):
        choices = [choice for choice in arguments if choice is not NoneType]
        optional = len(choices) < len(arguments)
        if len(choices) == 1:
            return shape_of(choices[0], optional)
    if origin is dict:
        return Shape(Kind.NAMED, arguments[1], optional)
    if origin in (tuple, list, frozenset):
        return Shape(Kind.LIST, arguments[0], optional)
    is_section = isinstance(annotation, type) and issubclass(annotation, Section)
    return Shape(Kind.SECTION if is_section else Kind.VALUE, annotation, optional)


def dotted(path: KeyPath) -> str:
    """A key's name in a message. `{token:secret}` is one key to YAML, so such a key is cut."""
    steps = (
        f"[{step}]" if isinstance(step, int) else "." + re.sub(r"(?s)([:=\s]).+", r"\1...", step)
        for step in path
    )
    return "".join(step[:80] for step in steps).removeprefix(".")


@cache
def _keys(model: type[Section]) -> dict[str, FieldInfo]:
    return {field.alias or name: field for name, field in model.model_fields.items()}
