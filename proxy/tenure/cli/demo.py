"""`tenure demo`."""

import asyncio
import logging
import os
from collections.abc import Mapping
from typing import Annotated

import typer
import uvloop

from tenure.cli.options import Admin, Listen
from tenure.cli.running import stop_signals
from tenure.config.units import parse_duration
from tenure.server.process.logs import start_logging


def demo(
    origin: Annotated[
        str | None,
        typer.Option(metavar="URL", help="Front this origin instead, with no generated traffic."),
    ] = None,
    duration: Annotated[
        str | None, typer.Option(metavar="TIME", help="Stop after this long, as in 30s.")
    ] = None,
    listen: Listen = None,
    admin: Admin = None,
) -> None:
    """Watch three publishers in different classes share one cache."""
    try:
        seconds = None if duration is None else parse_duration(duration)
    except ValueError as error:
        raise typer.BadParameter(str(error), param_hint="--duration") from None
    flags = {
        "listen": listen or os.environ.get("TENURE_LISTEN") or None,
        "admin": admin or os.environ.get("TENURE_ADMIN") or None,
    }
    start_logging(logging.WARNING)
    uvloop.run(_run(origin, flags, seconds))


async def _run(origin: str | None, flags: Mapping[str, object], seconds: float | None) -> None:
    # This is imported here, so that the other commands start without aiohttp and redis.
    from tenure.demo.run import run_demo

    with stop_signals() as stop:
        if seconds is not None:
            asyncio.get_running_loop().call_later(seconds, stop.set)
        await run_demo(origin, flags, stop)
