"""`tenure check`."""

from pathlib import Path
from typing import Annotated

import typer

from tenure.cli.options import Origin, Preset, load_for_serving
from tenure.config.loading import load_values
from tenure.config.showing import as_yaml


def check(
    file: Annotated[
        Path | None, typer.Argument(metavar="[FILE]", help="A YAML config file.")
    ] = None,
    config: Annotated[Path | None, typer.Option(metavar="FILE", help="The same as FILE.")] = None,
    origin: Origin = None,
    preset: Preset = None,
    show: Annotated[
        bool, typer.Option("--show", help="Print the config with its presets, without secrets.")
    ] = False,
) -> None:
    """Report every mistake in a config file and the TENURE_* variables. Opens no connection."""
    if file and config:
        raise typer.BadParameter("name one file, either as FILE or with --config")
    file, flags = file or config, {"origin": origin or None, "preset": preset}
    settings = load_for_serving(file, flags)
    if show:
        # A config is UTF-8, whatever the locale.
        typer.echo(as_yaml(load_values(file, flags)).encode(), nl=False)
        return
    count = len(settings.publishers)
    print(
        f"{file or 'The config'} is valid: {count} publisher{'s' * (count != 1)}, "
        f"{settings.cache.capacity} in {settings.redis.location}"
    )
