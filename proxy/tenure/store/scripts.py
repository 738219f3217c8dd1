"""The Lua scripts, and how a call to one is spelled."""

import hashlib
from importlib.resources import files

Argument = bytes | str | int | float
Command = tuple[Argument, ...]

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
        # A cluster refuses a call with two missing keys while their slot is being moved. Without
        # that, the script would see half of a shard.
        return ("EVALSHA", self._digest, 2, prefix, prefix + b"-", *arguments)


def with_source(command: Command) -> Command:
    """The same call for a server that does not have the script yet."""
    return ("EVAL", _SOURCES[str(command[1])], *command[2:])
