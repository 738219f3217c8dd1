"""How the store fails."""

import msgspec

UNREADABLE = (msgspec.DecodeError, UnicodeDecodeError, RecursionError)
"""All that msgspec raises on a damaged value."""


class StoreUnavailableError(Exception):
    """Redis is down, slow or refusing. The message never holds a secret."""


class StoreFullError(StoreUnavailableError):
    """Redis has reached its `maxmemory`. It still answers reads and removals."""


class StoreMisconfiguredError(StoreUnavailableError):
    """Redis answered, and waiting will not help: a wrong password, or too old a version."""


class BodyLostError(Exception):
    """A chunk of a stored body is gone or corrupt."""
