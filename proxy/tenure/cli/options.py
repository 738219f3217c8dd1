"""Flags that several commands share. They stay text until the config loader reads them."""

import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

import typer

from tenure.config.contradictions import warnings
from tenure.config.loading import load_settings
from tenure.config.overrides import unknown_variables
from tenure.config.preset import preset_names
from tenure.config.settings import Settings

Config = Annotated[Path | None, typer.Option(metavar="FILE", help="A YAML config file.")]
Origin = Annotated[
    list[str] | None,
    typer.Option(metavar="URL", help="An origin for every host. Repeat it for several."),
]
Preset = Annotated[
    str | None,
    typer.Option(metavar="NAME", help=f"Settings for that origin: {', '.join(preset_names())}."),
]
Listen = Annotated[
    str | None,
    typer.Option(metavar="HOST:PORT", help="Where clients connect.", show_default="127.0.0.1:8080"),
]
Admin = Annotated[
    str | None,
    typer.Option(metavar="HOST:PORT", help="The admin port.", show_default="127.0.0.1:8081"),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def load_for_serving(file: Path | None, flags: Mapping[str, object]) -> Settings:
    """Load the settings, and print any warnings."""
    for warning in unknown_variables(os.environ):
        print(warning, file=sys.stderr)
    settings = load_settings(file, flags)
    for warning in warnings(settings):
        print(warning, file=sys.stderr)
    return settings
