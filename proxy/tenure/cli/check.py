"""`tenure check`."""

from pathlib import Path
from typing import Annotated

import typer

from tenure.cli.options import load_for_serving


def check(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A YAML config file.")],
) -> None:
    """Report every mistake in a config file and the TENURE_* variables. Opens no connection."""
    settings = load_for_serving(file, {})
    count = len(settings.publishers)
    print(
        f"{file} is valid: {count} publisher{'s' * (count != 1)}, "
        f"{settings.cache.capacity} in {settings.redis.location}"
    )
