"""Expands the short ways of writing a value."""

import os
from pathlib import Path

from tenure.config.schema import Kind, Shape


class _Blank(list[object]):
    """The value of a list's key that has nothing after it. Under a preset it differs from `[]`."""


BLANK = _Blank()


def expand_shorthand(value: object, shape: Shape | None, folder: Path) -> object:
    """Expand an empty group, a single value that stands for a list, and a relative path."""
    if shape is None or (value is None and (shape.optional or shape.kind is Kind.VALUE)):
        return value
    if value is None:
        return BLANK if shape.kind is Kind.LIST else {}
    if isinstance(value, str) and shape.kind is Kind.LIST:
        value = [value]
    if isinstance(value, list):
        return [expand_shorthand(item, shape.child(0), folder) for item in value]
    if isinstance(value, dict):
        return {
            key: expand_shorthand(item, shape.child(key), folder) for key, item in value.items()
        }
    if isinstance(value, str) and shape.inner is Path and value not in ("", "-"):
        return str(folder / os.path.expanduser(value))  # noqa: PTH111 (Path's raises on ~nobody)
    return value
