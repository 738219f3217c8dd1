"""The settings for the admin port and for purges on the clients' port."""

import re
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, SecretStr

from tenure.config.section import Section
from tenure.config.units import Address, Networks


def _check_token(token: SecretStr) -> SecretStr:
    if not re.fullmatch(r"[!-~]+", token.get_secret_value()):
        raise ValueError(
            "a token is ASCII text with no spaces; make one with: openssl rand -hex 24"
        )
    return token


Token = Annotated[SecretStr, AfterValidator(_check_token)]


class AdminSettings(Section):
    listen: Address = Address("127.0.0.1", 8081)
    """The admin port. Any address but loopback needs a token."""
    token: Token | None = None
    """If set, /metrics and the API need `Authorization: Bearer TOKEN`."""
    state_file: Path | None = None
    """Where this node saves the fleet's overrides. By default a file in `$STATE_DIRECTORY`,
    `$XDG_STATE_HOME/tenure` or `~/.local/state/tenure`. Purge journals go beside it."""


class PurgeSettings(Section):
    allow: Networks = ()
    """Addresses and networks that may send PURGE, BAN and the like. Nobody may by default."""
