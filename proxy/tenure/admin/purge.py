"""POST /api/v1/purge."""

from typing import Annotated

from aiohttp import web
from pydantic import BaseModel, ConfigDict, StringConstraints, ValidationError

from tenure.admin.replies import refusal, reply
from tenure.cache.purge_method import PurgeRefusedError
from tenure.cache.purging import Purger
from tenure.store.purges import PurgeKind

_USAGE = 'send a JSON object with one of "url", "prefix", "tag" and "publisher", and maybe "soft"'

Subject = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1)]


class PurgeBody(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)

    url: Subject | None = None
    prefix: Subject | None = None
    tag: Subject | None = None
    publisher: Subject | None = None
    soft: bool = False


async def answer_purge(purger: Purger, request: web.Request) -> web.Response:
    # A page can post a form anywhere, but needs our leave to post JSON, which we never give.
    if request.content_type != "application/json":
        return refusal(415, "send `Content-Type: application/json`")
    try:
        body = PurgeBody.model_validate_json(await request.read())
    except ValidationError as error:
        first = error.errors()[0]
        problem = ": ".join([*(str(key)[:64] for key in first["loc"]), first["msg"]])
        return refusal(400, f"{problem}; {_USAGE}")
    kinds = [kind for kind in PurgeKind if getattr(body, kind) is not None]
    if len(kinds) != 1:
        return refusal(400, _USAGE)
    try:
        return reply({"purged": await purger.purge(kinds[0], getattr(body, kinds[0]), body.soft)})
    except PurgeRefusedError as error:
        return refusal(error.status, str(error))
