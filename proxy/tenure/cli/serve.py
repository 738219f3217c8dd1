"""`tenure serve`."""

import asyncio
import logging
from typing import Annotated

import typer
import uvloop

from tenure.cli.options import Admin, Config, Origin, Preset, load_for_serving
from tenure.cli.running import Hangups, stop_signals
from tenure.config.reloading import ConfigSource
from tenure.config.settings import Settings
from tenure.server.process.logs import start_logging

_log = logging.getLogger(__name__)


def serve(
    origin: Origin = None,
    preset: Preset = None,
    config: Config = None,
    listen: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ADDRESS",
            help="Where clients connect: HOST:PORT or unix:PATH. Repeat it for several.",
            show_default="127.0.0.1:8080",
        ),
    ] = None,
    admin: Admin = None,
    capacity: Annotated[
        str | None,
        typer.Option(
            metavar="SIZE", help="The hard limit: 2GiB or 1000objects.", show_default="256MiB"
        ),
    ] = None,
    headroom: Annotated[
        str | None, typer.Option(metavar="X", help="Aim at capacity / (1 + X).")
    ] = None,
    utility: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The default class's utility.", show_default="frecency"),
    ] = None,
    redis: Annotated[
        str | None,
        typer.Option(metavar="URL", help="The Redis to use.", show_default="an embedded one"),
    ] = None,
    workers: Annotated[
        str | None, typer.Option(metavar="N", help="Worker processes, or auto.", show_default="1")
    ] = None,
) -> None:
    """Run the proxy. Flags override TENURE_* variables, which override the file."""
    flags = {
        "origin": origin or None,
        "preset": preset,
        "listen": ",".join(listen or ()) or None,
        "admin": admin,
        "capacity": capacity,
        "headroom": headroom,
        "utility": utility,
        "redis": redis,
        "workers": workers,
    }
    hangups, source = Hangups(), ConfigSource(config, flags)
    settings = source.completed(load_for_serving(config, flags))
    start_logging()
    uvloop.run(_run_worker(settings, source, hangups))


async def _run_worker(settings: Settings, source: ConfigSource, hangups: Hangups) -> None:
    # This is imported here, so that the other commands start without aiohttp and redis.
    from tenure.server.process.supervisor import Supervisor
    from tenure.server.process.worker import Worker

    with stop_signals() as stop:
        kind = Supervisor if settings.worker_count > 1 else Worker
        async with kind(settings, load=source.load) as worker:
            reloading = asyncio.create_task(hangups.answer(worker.reload))
            urls = ", ".join(settings.client_urls(worker.addresses))
            _log.info("Serving on %s, admin on http://%s", urls, worker.admin_address)
            await stop.wait()
            reloading.cancel()
            _log.info("Draining; signal again to stop at once")
    _log.info("Stopped")
