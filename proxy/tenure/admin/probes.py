"""The routes that monitoring polls: metrics and health checks."""

import asyncio
import gzip
from collections.abc import Iterator
from time import monotonic

from aiohttp import web

from tenure.admin.documents import Health, Readiness
from tenure.admin.guard import only_publisher
from tenure.admin.parts import Parts
from tenure.admin.replies import reply
from tenure.metrics import snapshots
from tenure.metrics.export import Exposition
from tenure.rules.negotiation import coding_quality

_SHORTEST_SLICE = 0.001
_SHARE_OF_A_TURN = 0.25


async def answer_metrics(parts: Parts, request: web.Request) -> web.Response:
    values = await parts.node.metrics()
    if publisher := only_publisher(request):
        values = snapshots.only_of(values, publisher)
    exposition = Exposition(values, request.headers.get("Accept", ""))
    body = await _join_between_requests(exposition.pieces())
    headers = {"Content-Type": exposition.content_type, "Vary": "Accept, Accept-Encoding"}
    if coding_quality(request.headers.get("Accept-Encoding", "").encode(errors="replace"), b"gzip"):
        body = await asyncio.to_thread(gzip.compress, body, 1)
        headers["Content-Encoding"] = "gzip"
    return web.Response(body=body, headers=headers)


async def _join_between_requests(pieces: Iterator[bytes]) -> bytes:
    """Render the metrics in slices.

    A slice grows when the event loop is busy, or a scrape of a busy worker would time out.
    """
    done, pause_at = [], monotonic() + _SHORTEST_SLICE
    for piece in pieces:
        done.append(piece)
        if (paused := monotonic()) >= pause_at:
            await asyncio.sleep(0)
            pause_at = monotonic() + max(_SHORTEST_SLICE, (monotonic() - paused) * _SHARE_OF_A_TURN)
    return b"".join(done)


async def answer_health(parts: Parts, request: web.Request) -> web.Response:
    return reply(Health(alive=True))


async def answer_readiness(parts: Parts, request: web.Request) -> web.Response:
    # Requests can be answered without the store, so its outage must not make every node unready.
    ready = parts.ready()
    return reply(Readiness(ready, parts.store.available), 200 if ready else 503)
