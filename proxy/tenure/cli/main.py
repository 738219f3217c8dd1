"""The `tenure` command."""

import sys
from importlib.metadata import version
from typing import Annotated

import typer

from tenure.cli.check import check
from tenure.cli.demo import demo
from tenure.cli.explain import explain
from tenure.cli.purge import purge
from tenure.cli.serve import serve
from tenure.cli.simulate import simulate
from tenure.cli.solve import solve
from tenure.cli.status import status
from tenure.config.errors import StartupError

# Typer's own tracebacks can show local variables, and so secrets.
app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for command in (serve, demo, check, status, explain, purge, simulate, solve):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"tenure {version('tenure')}")
        raise typer.Exit


@app.callback()
def _tenure(
    show_version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """A caching HTTP reverse proxy that gives every object its own timer."""


def main(arguments: list[str] | None = None) -> None:
    try:
        app(arguments, prog_name="tenure")
    except StartupError as error:
        print(error, file=sys.stderr)
        sys.exit(1)
