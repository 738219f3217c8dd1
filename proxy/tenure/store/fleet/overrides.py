"""Keeps the overrides in Redis, and in a file on each node."""

import os
import tempfile
from pathlib import Path

from tenure.store.ledger.shards import Shards
from tenure.store.scripts import Script

_SWAP = Script("swap_overrides")


class SharedOverrides:
    """The copy of the overrides in Redis. Its revision is empty while there is no copy."""

    def __init__(self, shards: Shards) -> None:
        self._execute = shards.redis.execute
        self._prefix = shards.keys.fleet
        self._key = shards.keys.overrides

    async def revision(self) -> bytes:
        (revision,) = await self._execute([("HGET", self._key, "revision")])
        return revision or b""

    async def read(self) -> tuple[bytes, bytes | None]:
        ((revision, overrides),) = await self._execute([("HMGET", self._key, "revision", "book")])
        return revision or b"", overrides

    async def swap(self, expected: bytes, overrides: bytes) -> bytes | None:
        """Write the overrides and return the new revision, or None if `expected` is out of date."""
        revision = os.urandom(8).hex().encode()
        (done,) = await self._execute([_SWAP(self._prefix, expected, revision, overrides)])
        return revision if done else None


def write_whole(path: Path, data: bytes) -> None:
    """Replace a file atomically, so that even a crash leaves it whole. Raises `OSError`."""
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    descriptor, name = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(descriptor)
        Path(name).replace(path)
    finally:
        Path(name).unlink(missing_ok=True)
