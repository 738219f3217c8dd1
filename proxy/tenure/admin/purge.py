"""POST /api/v1/purge."""

from typing import Annotated

from aiohttp import web
from pydantic import BaseModel, ConfigDict, StringConstraints

from tenure.admin.documents import Purged
from tenure.admin.guard import only_publisher
from tenure.admin.parts import Parts
from tenure.admin.replies import RefusedError, read_body, reply
from tenure.store.purging.patterns import Pattern
from tenure.store.purging.purges import PurgeKind

_USAGE = (
    'send a JSON object with one of "url", "prefix", "tag" and "publisher", or with any of '
    '"pattern", "host_pattern", "type_pattern" and "tag_pattern", and maybe "soft"'
)

Subject = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1)]


class PurgeBody(BaseModel):
    """Give exactly one of `url`, `prefix`, `tag` and `publisher`, or one or more patterns.

    Patterns are RE2 regular expressions. An object is purged if each of them is found in it.
    """

    model_config = ConfigDict(extra="forbid", strict=True, use_attribute_docstrings=True)

    url: Subject | None = None
    prefix: Subject | None = None
    tag: Subject | None = None
    publisher: Subject | None = None
    pattern: Subject | None = None
    """Looked for in the path and query."""
    host_pattern: Subject | None = None
    """Looked for in the host."""
    type_pattern: Subject | None = None
    """Looked for in the Content-Type."""
    tag_pattern: Subject | None = None
    """Looked for in each tag."""
    soft: bool = False

    def subjects(self) -> dict[PurgeKind, str | Pattern]:
        given = {kind: getattr(self, kind) for kind in PurgeKind if kind is not PurgeKind.TAGS}
        patterns = (self.pattern, self.host_pattern, self.type_pattern, self.tag_pattern)
        if any(patterns):
            given[PurgeKind.PATTERN] = Pattern(*((each or "").encode() for each in patterns))
        return {kind: subject for kind, subject in given.items() if subject is not None}


async def answer_purge(parts: Parts, request: web.Request) -> web.Response:
    body = await read_body(request, PurgeBody, _USAGE)
    subjects = body.subjects()
    if len(subjects) != 1:
        raise RefusedError(400, _USAGE)
    kind, subject = subjects.popitem()
    count = await parts.purger.purge(kind, subject, body.soft, only_publisher(request))
    return reply(Purged(count))
