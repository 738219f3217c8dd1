"""POST /api/v1/explain. It is a POST so that cookies and tokens stay out of URLs."""

from typing import Annotated

from aiohttp import web
from pydantic import BaseModel, ConfigDict, StringConstraints

from tenure.admin.guard import only_publisher
from tenure.admin.parts import Parts
from tenure.admin.purge import Subject
from tenure.admin.replies import RefusedError, read_body, reply
from tenure.insight.explain import request_for
from tenure.rules.syntax import TOKEN_CHARACTER

_USAGE = 'send {"url": "https://news.example/a"}, and maybe "headers": {"Accept-Encoding": "gzip"}'

HeaderName = Annotated[str, StringConstraints(pattern=f"^{TOKEN_CHARACTER.decode()}+$")]


class ExplainBody(BaseModel):
    """`headers` are the request's. They choose among variants."""

    model_config = ConfigDict(extra="forbid", strict=True)

    url: Subject
    headers: dict[HeaderName, str] = {}


async def answer_explain(parts: Parts, request: web.Request) -> web.Response:
    body = await read_body(request, ExplainBody, _USAGE)
    asked = request_for(body.url, body.headers)
    publisher, only = parts.explainer.publisher_of(asked), only_publisher(request)
    if only not in (None, publisher):
        raise RefusedError(403, f"this token is only for the URLs of {only}")
    return reply(await parts.explainer.explain(asked, publisher))
