"""Chooses an object's class by its path or content type, within a publisher."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple, Self

from pydantic import Field, model_validator

from tenure.config.caching import ContentType, PathPattern
from tenure.config.section import Section
from tenure.control.plan import DEFAULT_CLASS
from tenure.rules.policy import name_pattern, path_pattern
from tenure.rules.routing import normalise_path

_BEFORE_THE_PATH = re.compile(rb"[^/]*(?<=:)//[^/]*|[^/]*")


class ClassRule(Section):
    path: PathPattern | None = None
    """A prefix (`/video/`), or a pattern for the whole path in which `*` is any text (`*.mp4`)."""
    content_type: ContentType | None = None
    """The response's media type, in which `*` is any text (`image/*`)."""
    class_name: str = Field(alias="class")
    """The class of the objects that match all that the rule names."""

    @model_validator(mode="after")
    def _check_condition(self) -> Self:
        if self.path is None and self.content_type is None:
            raise ValueError("this rule would match everything; give it a path or a content_type")
        return self


class _Matcher(NamedTuple):
    path: re.Pattern[bytes] | None
    content_type: re.Pattern[bytes] | None
    class_name: str


class Classifier:
    def __init__(self, own: Mapping[str, str], rules: Mapping[str, Sequence[ClassRule]]) -> None:
        self.own = own
        """Each publisher's class, for the objects that no rule matches."""
        self._matchers = {name: [*map(_matcher, each)] for name, each in rules.items() if each}

    def by_rule(self, publisher: str, url: bytes, content_type: bytes = b"") -> str | None:
        """`url` is a target, with or without a scheme and a host before it."""
        matchers = self._matchers.get(publisher)
        if matchers is None:
            return None
        path = normalise_path(_BEFORE_THE_PATH.sub(b"", url, count=1))
        media_type = content_type.partition(b";")[0].strip().lower()
        for each in matchers:
            if (each.path is None or each.path.match(path)) and (
                each.content_type is None or each.content_type.match(media_type)
            ):
                return each.class_name
        return None

    def of_key(self, publisher: str, key: Hashable) -> str:
        """The class of an object in a trace, which has no content type."""
        ruled = None
        if publisher in self._matchers:
            ruled = self.by_rule(publisher, str(key).encode(errors="surrogateescape"))
        return ruled or self.own.get(publisher, DEFAULT_CLASS)


def _matcher(rule: ClassRule) -> _Matcher:
    path = path_pattern(rule.path) if rule.path else None
    content_type = name_pattern([rule.content_type]) if rule.content_type else None
    return _Matcher(path, content_type, rule.class_name)
