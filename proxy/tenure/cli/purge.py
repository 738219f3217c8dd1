"""`tenure purge`."""

from typing import Annotated

import typer

from tenure.cli.admin_client import AdminClient
from tenure.cli.options import Admin, Config


def purge(
    url: Annotated[
        str | None, typer.Option("--url", metavar="URL", help="One URL, with all its variants.")
    ] = None,
    prefix: Annotated[
        str | None, typer.Option(metavar="URL", help="Every URL that starts like this.")
    ] = None,
    tag: Annotated[
        str | None, typer.Option("--tag", metavar="TAG", help="Every object with this tag.")
    ] = None,
    publisher: Annotated[
        str | None, typer.Option(metavar="NAME", help="Everything of one publisher's.")
    ] = None,
    soft: Annotated[
        bool, typer.Option("--soft", help="Make the objects stale instead of removing them.")
    ] = False,
    admin: Admin = None,
    config: Config = None,
) -> None:
    """Purge from a running Tenure. The token comes from TENURE_ADMIN_TOKEN or the config."""
    choices = {"url": url, "prefix": prefix, "tag": tag, "publisher": publisher}
    chosen = {kind: subject for kind, subject in choices.items() if subject is not None}
    if len(chosen) != 1:
        raise typer.BadParameter("give exactly one of --url, --prefix, --tag and --publisher")
    client = AdminClient(config, admin)
    count = client.post("/api/v1/purge", {**chosen, "soft": soft}, "purged")["purged"]
    objects = f"{count} object{'s' * (count != 1)}"
    print(f"Made {objects} stale." if soft else f"Purged {objects}.")
