"""The settings for how a publisher's application words its purges."""

import re
from typing import Annotated

from pydantic import AfterValidator

from tenure.config.section import Section


def _check_folder(path: str) -> str:
    if not re.fullmatch(r"(/[\w.~-]+)+/?", path, re.ASCII):
        raise ValueError(f"{path!r} is not a folder; write it as /purge/, or null for none")
    return path.removesuffix("/") + "/"


class PublisherPurgeSettings(Section):
    wildcards: bool = True
    """Whether a purge of `/a*` means every path that starts with `/a`, and one of `/purgeall`
    everything. Turn it off if pages can have such names."""
    get_path: Annotated[str, AfterValidator(_check_folder)] | None = "/purge/"
    """A GET of `/purge/a` purges `/a`, if `purge.allow` is set and no browser sent it.
    With null, no GET is a purge."""
