"""The two places where the book of overrides is kept: Redis, and a file on each node."""

import os
import tempfile
from pathlib import Path

from tenure.store.ledger.shards import Shards
from tenure.store.scripts import Script

_SWAP = Script("swap_overrides")


class SharedOverrides:
    """A revision is empty while Redis has no book."""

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
        """The new revision, or None if `expected` is no longer the current one."""
        revision = os.urandom(8).hex().encode()
        (done,) = await self._execute([_SWAP(self._prefix, expected, revision, overrides)])
        return revision if done else None


def write_whole(path: Path, data: bytes) -> None:
    """A reader, or a crash, finds the old contents or the new. Raises `OSError`."""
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
