"""Draws a purge: what it covers, and the words in which an application or an operator says it."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from tests.system.pages import EDITED_HOST

_WIDE_SCOPES = ("tag",) * 4 + ("prefix",) * 3 + ("ending", "publisher")
_ANYTHING_ELSE = {"x-host": ".*", "x-url": ".*", "x-content-type": ".*"}


@dataclass(frozen=True)
class Wording:
    name: str
    method: str
    """It is `API` for the admin port, and `POST` for a request whose response names a group."""
    path: str
    fields: dict


@dataclass(frozen=True)
class Order:
    scope: str
    covers: Callable
    wording: Wording


def draw_order(resource, chance, *, wide):
    """Even a purge of one resource may go by a tag or a pattern, and so hides no lost purge."""
    scope = chance.choice(_WIDE_SCOPES) if wide else "one"
    path, section = resource.path, resource.path.rpartition("/")[0] + "/"
    covers, wordings = {
        "one": (
            lambda other: other == resource,
            _of_url(path) * 3
            + _of_tag(resource.own_tag, path)
            + _of_ending(path[len(section) - 1 :]),
        ),
        "tag": (lambda other: other.tag == resource.tag, _of_tag(resource.tag, path)),
        "prefix": (lambda other: other.path.startswith(section), _of_prefix(section)),
        "ending": (lambda other: other.path.endswith(path[-1]), _of_ending(path[-1])),
        "publisher": (lambda other: True, _of_publisher()),
    }[scope]
    return Order(scope, covers, chance.choice(wordings))


def _of_url(path):
    return [
        Wording("API", "API", "", {"url": f"http://{EDITED_HOST}{path}"}),
        Wording("PURGE", "PURGE", path, {}),
    ]


def _of_tag(tag, path):
    expression = f"(^|,)({re.escape(tag)})(,|$)"
    return [
        Wording("API, tag", "API", "", {"tag": tag}),
        Wording("API, tag pattern", "API", "", {"tag_pattern": f"^[a-z]+{tag[1:]}$"}),
        Wording("PURGE, tag", "PURGE", path, {"surrogate-key": tag}),
        Wording("BAN, tag", "BAN", "/tags", {"cache-tags": f"unused {tag}"}),
        Wording("BAN, tag expression", "BAN", "/", _ANYTHING_ELSE | {"x-cache-tags": expression}),
        Wording("PURGEKEYS", "PURGEKEYS", "/", {"xkey-purge": f"{tag} unused"}),
        Wording("PURGETAGS", "PURGETAGS", "/", {"x-cache-tags": f"unused,{tag}"}),
        *[Wording("POST, group", "POST", path, {"x-group": f'"{tag}"'})] * 2,
    ]


def _of_prefix(section):
    return [
        Wording("API", "API", "", {"prefix": f"http://{EDITED_HOST}{section}"}),
        Wording("PURGE", "PURGE", section + "*", {}),
        Wording("BAN", "BAN", "/", _ANYTHING_ELSE | {"x-url": f"^{section}"}),
    ]


def _of_ending(ending):
    """No index can find these, so each object is matched."""
    pattern = f"^/section.*{ending}$"
    return [
        Wording("API, pattern", "API", "", {"pattern": pattern}),
        Wording("BAN, pattern", "BAN", "/", {"x-url": pattern, "x-content-type": "edition=[0-9]"}),
    ]


def _of_publisher():
    return [
        Wording("API", "API", "", {"publisher": "edited"}),
        Wording("PURGE", "PURGE", "/", {"cache-tags": ".*"}),
        Wording("BAN", "BAN", "/site", {}),
    ]
