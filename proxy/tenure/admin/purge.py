"""POST /api/v1/purge."""

from typing import Annotated

from aiohttp import web
from pydantic import BaseModel, ConfigDict, StringConstraints

from tenure.admin.documents import Purged
from tenure.admin.guard import only_publisher
from tenure.admin.parts import Parts
from tenure.admin.replies import RefusedError, read_body, reply
from tenure.store.purging.purges import PurgeKind

_USAGE = 'send a JSON object with one of "url", "prefix", "tag" and "publisher", and maybe "soft"'

Subject = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1)]


class PurgeBody(BaseModel):
    """Give exactly one of `url`, `prefix`, `tag` and `publisher`."""

    model_config = ConfigDict(extra="forbid", strict=True)

    url: Subject | None = None
    prefix: Subject | None = None
    tag: Subject | None = None
    publisher: Subject | None = None
    soft: bool = False


async def answer_purge(parts: Parts, request: web.Request) -> web.Response:
    body = await read_body(request, PurgeBody, _USAGE)
    kinds = [kind for kind in PurgeKind if getattr(body, kind) is not None]
    if len(kinds) != 1:
        raise RefusedError(400, _USAGE)
    subject, only = getattr(body, kinds[0]), only_publisher(request)
    return reply(Purged(await parts.purger.purge(kinds[0], subject, body.soft, only)))
