"""The API's answers. Every error is `{"error": "..."}`."""

import json

from aiohttp import web


def reply(content: dict[str, object], status: int = 200) -> web.Response:
    return web.json_response(text=json.dumps(content) + "\n", status=status)


def refusal(status: int, message: str) -> web.Response:
    return reply({"error": message}, status)
