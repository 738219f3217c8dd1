"""`tenure explain`."""

import json
from typing import Annotated

import typer

from tenure.cli.admin_client import AdminClient
from tenure.cli.options import Admin, AsJson, Config
from tenure.cli.status_table import plain


def explain(
    url: Annotated[str, typer.Argument(metavar="URL", help="As clients ask for it.")],
    header: Annotated[
        list[str] | None,
        typer.Option(
            "--header", "-H", metavar="'NAME: VALUE'", help="A request header, to choose a variant."
        ),
    ] = None,
    as_json: AsJson = False,
    admin: Admin = None,
    config: Config = None,
) -> None:
    """Say whether a running Tenure has stored a URL, for how long, and why."""
    content: dict[str, object] = {"url": url, "headers": _headers(header or [])}
    answer = AdminClient(config, admin).post("/api/v1/explain", content, "account")
    if as_json:
        print(json.dumps(answer, indent=2))
        return
    width = max(map(len, answer["account"])) + 2
    for label, text in answer["account"].items():
        print(plain(label.ljust(width) + text))


def _headers(lines: list[str]) -> dict[str, str]:
    headers: dict[str, str] = {}
    for line in lines:
        name, colon, value = line.partition(":")
        if not colon:
            raise typer.BadParameter("write it as 'Accept-Encoding: gzip'", param_hint="--header")
        name, value = name.strip().lower(), value.strip()
        separator = "; " if name == "cookie" else ", "
        headers[name] = headers[name] + separator + value if name in headers else value
    return headers
