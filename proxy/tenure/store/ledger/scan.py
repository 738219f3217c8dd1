"""Scans the ledger in bounded steps, for repricing and to find objects that Redis has lost."""

from dataclasses import dataclass, field

from tenure.store.keys import SHARD_COUNT
from tenure.store.ledger.entries import LedgerEntry, parse_entries
from tenure.store.ledger.shards import Shards
from tenure.store.scripts import Script

_SCAN = Script("scan", "ledger")
_STEP = 125


@dataclass(slots=True)
class ScanBatch:
    entries: list[LedgerEntry] = field(default_factory=list)
    lost: int = 0
    ends_pass: bool = False


class Scan:
    """A cursor over all shards. Ids are hashes, so any batch is a fair sample of the cache."""

    def __init__(self, shards: Shards) -> None:
        self._shards = shards
        self._shard = 0
        self._cursor = b"0"

    async def advance(self, count: int, *, described: bool) -> ScanBatch:
        """Check about `count` more entries, or the rest of this pass.

        With `described`, the batch includes the entries.
        """
        batch = ScanBatch()
        while count > 0 and not batch.ends_pass:
            step = min(count, _STEP)
            command = self._shards.call(_SCAN, self._shard, self._cursor, step, int(described))
            ((self._cursor, seen, lost, columns),) = await self._shards.redis.execute([command])
            count -= max(seen, 1)
            entries = parse_entries(*columns)
            if len(entries) < len(columns[0]):
                await self._remove_damaged(set(columns[0]) - {entry.id for entry in entries})
            batch.entries += entries
            batch.lost += lost
            if self._cursor == b"0":
                self._shard = (self._shard + 1) % SHARD_COUNT
                batch.ends_pass = self._shard == 0
        return batch

    async def _remove_damaged(self, ids: set[bytes]) -> None:
        """Remove entries that only Python finds damaged.

        The next ledger check corrects the counts.
        """
        key = self._shards.keys.ledgers[self._shard].entries
        await self._shards.redis.execute([("HDEL", key, *ids)])
