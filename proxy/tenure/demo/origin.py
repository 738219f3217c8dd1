"""The demo's origin: numbered pages of mixed sizes, on any host."""

import zlib
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web

from tenure.config.units import Address

_ANY_PORT = Address("127.0.0.1", 0)
_SIZES = (1024, 2048, 2048, 4096, 4096, 8192)


async def _page(request: web.Request) -> web.Response:
    line = f"This is page {int(request.match_info.get('number', 0))} of the Tenure demo.\n"
    size = _SIZES[zlib.crc32(line.encode()) % len(_SIZES)]
    return web.Response(text=line * (size // len(line)), headers={"Cache-Control": "max-age=3600"})


@asynccontextmanager
async def demo_origin(listen: Address = _ANY_PORT) -> AsyncIterator[str]:
    """Serve, by default on a free loopback port, and yield the URL."""
    app = web.Application()
    app.router.add_get("/", _page)
    app.router.add_get("/pages/{number:[0-9]{1,9}}", _page)
    runner = web.AppRunner(app, access_log=None)
    await runner.setup()
    try:
        await web.TCPSite(runner, listen.host, listen.port).start()
        yield f"http://{Address(listen.host, runner.addresses[0][1])}"
    finally:
        await runner.cleanup()
