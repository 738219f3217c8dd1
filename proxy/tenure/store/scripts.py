"""Loads the Lua scripts, and builds the commands that call them."""

import hashlib
from importlib.resources import files

Argument = bytes | str | int | float
Command = tuple[Argument, ...]

# This is filled on import, by digest, and never changes afterwards.
_SOURCES: dict[str, str] = {}


def _read(name: str) -> str:
    return (files("tenure.store") / "lua" / f"{name}.lua").read_text(encoding="utf-8")


class Script:
    """A script's first key is the prefix of its shard. It touches only keys under that prefix."""

    def __init__(self, name: str, *libraries: str, grows: bool = False) -> None:
        # With a shebang, Redis refuses a script up front when it is full, never halfway through.
        # Scripts that free memory or keep the fleet together must run even then.
        shebang = "#!lua" if grows else "#!lua flags=allow-oom"
        source = "\n".join([shebang, *map(_read, ("arguments", *libraries, name))])
        self._digest = hashlib.sha1(source.encode(), usedforsecurity=False).hexdigest()
        _SOURCES[self._digest] = source

    def __call__(self, prefix: bytes, *arguments: Argument) -> Command:
        # The second key never exists. A cluster refuses a call with two missing keys while their
        # slot is being migrated. Without that refusal, the script would see half of a shard.
        return ("EVALSHA", self._digest, 2, prefix, prefix + b"-", *arguments)


def with_source(command: Command) -> Command:
    """Return the same call with the script's source, for a server that does not have it yet."""
    return ("EVAL", _SOURCES[str(command[1])], *command[2:])
