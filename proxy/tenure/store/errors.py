"""The errors that the store raises."""

import msgspec

UNREADABLE = (msgspec.DecodeError, UnicodeDecodeError, RecursionError)
"""The errors that msgspec raises on a damaged value."""


class StoreUnavailableError(Exception):
    """Redis is down, slow or refusing. The message never holds a secret."""


class StoreFullError(StoreUnavailableError):
    """Redis has reached its `maxmemory`. It still answers reads and removals."""


class StoreMisconfiguredError(StoreUnavailableError):
    """Redis refuses for a lasting reason, such as a wrong password or too old a version."""


class StoreInterruptedError(StoreUnavailableError):
    """A command's connection broke, so it may or may not have run. The server still answers."""


class ConnectionLostError(ConnectionError):
    """One connection was closed or went silent. The server's other connections may still work."""


class ReplyError(Exception):
    """Redis refused a command. `RedisClient` turns this into a `StoreUnavailableError`."""

    @property
    def code(self) -> str:
        return str(self).partition(" ")[0]


class BodyLostError(Exception):
    """A chunk of a stored body is gone or corrupt."""
