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
    pattern: Annotated[
        str | None, typer.Option(metavar="REGEX", help="Every URL whose path and query match.")
    ] = None,
    host_pattern: Annotated[
        str | None, typer.Option(metavar="REGEX", help="Every URL whose host matches.")
    ] = None,
    type_pattern: Annotated[
        str | None, typer.Option(metavar="REGEX", help="Every object whose Content-Type matches.")
    ] = None,
    tag_pattern: Annotated[
        str | None, typer.Option(metavar="REGEX", help="Every object with a tag that matches.")
    ] = None,
    soft: Annotated[
        bool, typer.Option("--soft", help="Make the objects stale instead of removing them.")
    ] = False,
    admin: Admin = None,
    config: Config = None,
) -> None:
    """Purge from a running Tenure. The token comes from TENURE_ADMIN_TOKEN or the config.

    Patterns can be combined, and an object must then match all of them.
    """
    choices = {"url": url, "prefix": prefix, "tag": tag, "publisher": publisher}
    patterns = {
        "pattern": pattern,
        "host_pattern": host_pattern,
        "type_pattern": type_pattern,
        "tag_pattern": tag_pattern,
    }
    chosen = {key: value for key, value in (choices | patterns).items() if value is not None}
    if not chosen or (len(chosen) > 1 and chosen.keys() & choices):
        raise typer.BadParameter(
            "give exactly one of --url, --prefix, --tag and --publisher, or patterns alone"
        )
    client = AdminClient(config, admin)
    count = client.post("/api/v1/purge", {**chosen, "soft": soft}, "purged")["purged"]
    objects = f"{count} object{'s' * (count != 1)}"
    print(f"Made {objects} stale." if soft else f"Purged {objects}.")
