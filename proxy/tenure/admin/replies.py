"""Reads the API's requests and writes its responses. Every error is `{"error": "..."}`."""

from typing import TypeVar

import msgspec
from aiohttp import web
from pydantic import BaseModel, ValidationError

from tenure.admin.documents import Error

Body = TypeVar("Body", bound=BaseModel)


class RefusedError(Exception):
    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


def reply(document: object, status: int = 200) -> web.Response:
    body = msgspec.json.format(msgspec.json.encode(document), indent=0) + b"\n"
    return web.Response(body=body, status=status, content_type="application/json")


def refusal(status: int, message: str) -> web.Response:
    return reply(Error(message.encode(errors="replace").decode()), status)


async def read_body(request: web.Request, model: type[Body], usage: str) -> Body:
    # A web page can post a form anywhere. To post JSON it needs CORS, which is never granted.
    if request.content_type != "application/json":
        raise RefusedError(415, "send `Content-Type: application/json`")
    try:
        return model.model_validate_json(await request.read())
    except ValidationError as error:
        first = error.errors()[0]
        problem = ": ".join([*(str(key)[:64] for key in first["loc"][:1]), first["msg"]])
        raise RefusedError(400, f"{problem}; {usage}") from None
