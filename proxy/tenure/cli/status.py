"""`tenure status`."""

import contextlib
import json
import time
from collections.abc import Iterator
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.live import Live

from tenure.cli.admin_client import AdminClient
from tenure.cli.options import Admin, AsJson, Config
from tenure.cli.status_table import as_table, plain
from tenure.config.errors import StartupError

_PATH = "/api/v1/status"
_REFRESH = 1.0


def status(
    watch: Annotated[bool, typer.Option("--watch", help="Refresh every second.")] = False,
    as_json: AsJson = False,
    admin: Admin = None,
    config: Config = None,
) -> None:
    """Show a running Tenure's price, and each publisher's share, guarantees and origins."""
    client, console = AdminClient(config, admin), Console()
    if not console.is_terminal:
        console = Console(width=10_000)
    first = client.get(_PATH, "publishers")
    if not watch:
        _print(console, first, as_json, indent=2)
        return
    with contextlib.suppress(KeyboardInterrupt):
        if console.is_terminal and not as_json:
            _watch_in_place(console, _readings(client, first))
        else:
            for reading in _readings(client, first):
                _print(console, reading, as_json, indent=None)


def _readings(client: AdminClient, first: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Keep showing the status through a restart, and say meanwhile what is wrong."""
    yield first
    while True:
        time.sleep(_REFRESH)
        try:
            yield client.get(_PATH, "publishers")
        except StartupError as error:
            yield {"error": str(error)}


def _print(console: Console, reading: dict[str, Any], as_json: bool, indent: int | None) -> None:
    if as_json:
        print(json.dumps(reading, indent=indent), flush=True)
    else:
        console.print(plain(reading["error"]) if "error" in reading else as_table(reading))


def _watch_in_place(console: Console, readings: Iterator[dict[str, Any]]) -> None:
    with Live(console=console, auto_refresh=False) as live:
        for reading in readings:
            most = max(3, console.height - 10)
            view = plain(reading["error"]) if "error" in reading else as_table(reading, most)
            live.update(view, refresh=True)
