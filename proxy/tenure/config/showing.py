"""Writes merged config values as YAML that loads to the same settings, but for its secrets."""

import io
import re
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from pydantic import SecretStr
from ruamel.yaml import YAML

from tenure.config.preset import with_preset
from tenure.config.publishers import PublisherSettings
from tenure.config.schema import KeyPath, Shape, dotted, shape_of
from tenure.config.settings import Settings


def as_yaml(values: dict[str, Any]) -> str:
    """`values` must be valid. Keys that were left at their defaults are not shown."""
    publishers = {
        name: with_preset(publisher, PublisherSettings, keep_edits=True)
        for name, publisher in values.get("publishers", {}).items()
    }
    secrets: list[str] = []
    shown = _shown(values | {"publishers": publishers}, shape_of(Settings), (), secrets)
    text, writer = io.StringIO(), YAML(typ="safe", pure=True)
    writer.width = 100
    writer.default_flow_style = False
    writer.sort_base_mapping_type_on_output = False  # type: ignore[assignment]
    writer.indent(mapping=2, sequence=4, offset=2)
    writer.dump(shown, text)
    return "".join(f"# Left out, as a secret: {each}\n" for each in secrets) + text.getvalue()


def _shown(value: object, shape: Shape | None, path: KeyPath, secrets: list[str]) -> object:
    if shape is None:
        return value
    if isinstance(value, list):
        return [_shown(item, shape.child(0), path, secrets) for item in value]
    if isinstance(value, dict):
        return _shown_group(value, shape, path, secrets)
    if not isinstance(value, str):
        return value
    if shape.inner is Path and value not in ("", "-"):
        return str(Path(value).absolute())  # The output may be saved in another folder.
    # Every value was read as text. These would be written with quotes, which they do not need.
    if shape.inner is bool and value.lower() in ("true", "false"):
        return value.lower() == "true"
    return int(value) if re.fullmatch(r"0|[1-9][0-9]{0,14}", value) else value


def _shown_group(
    group: dict[str, object], shape: Shape, path: KeyPath, secrets: list[str]
) -> dict[str, object]:
    shown = {}
    for key, value in group.items():
        child, below = shape.child(key), (*path, key)
        if value is None or child is None or child.inner is not SecretStr:
            shown[key] = _shown(value, child, below, secrets)
        elif isinstance(value, dict):
            shown[key] = _shown_group(value, child, below, secrets)
        elif below == ("redis", "url"):
            shown[key] = _without_password(str(value))
            secrets += ["the password in redis.url"] * (shown[key] != value)
        else:
            secrets.append(dotted(below))
    return shown


def _without_password(url: str) -> str:
    parts = urlsplit(url)
    # A user name with no colon after it may be a password that was written in the wrong place.
    credentials, _, address = parts.netloc.rpartition("@")
    user = credentials.partition(":")[0] if ":" in credentials else ""
    options = [each for each in parts.query.split("&") if each and not each.startswith("password=")]
    query = "?" + "&".join(options) if options else ""
    return f"{parts.scheme}://{user}{'@' * bool(user)}{address}{parts.path}{query}"
