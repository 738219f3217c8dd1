"""What machines poll: metrics and health checks."""

import asyncio
import gzip

from aiohttp import web

from tenure.admin.documents import Health, Readiness
from tenure.admin.guard import only_publisher
from tenure.admin.parts import Parts
from tenure.admin.replies import reply
from tenure.metrics import export
from tenure.rules.negotiation import coding_quality


async def answer_metrics(parts: Parts, request: web.Request) -> web.Response:
    values = await parts.node.metrics()
    if publisher := only_publisher(request):
        values = export.only_of(values, publisher)
    # With many publishers this takes long enough to hold up clients.
    body = await asyncio.to_thread(export.render, values)
    headers = {"Content-Type": export.CONTENT_TYPE}
    if coding_quality(request.headers.get("Accept-Encoding", "").encode(errors="replace"), b"gzip"):
        body = await asyncio.to_thread(gzip.compress, body, 1)
        headers["Content-Encoding"] = "gzip"
    return web.Response(body=body, headers=headers)


async def answer_health(parts: Parts, request: web.Request) -> web.Response:
    return reply(Health(alive=True))


async def answer_readiness(parts: Parts, request: web.Request) -> web.Response:
    # Requests are answered without the store, so its outage must not take every node out.
    ready = parts.ready()
    return reply(Readiness(ready, parts.store.available), 200 if ready else 503)
