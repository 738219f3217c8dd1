"""Goes round the ledger in bounded steps, for repricing and to find objects that Redis has lost."""

from dataclasses import dataclass, field

from tenure.store.keys import SHARD_COUNT
from tenure.store.lines import Line, parse_lines
from tenure.store.scripts import Script
from tenure.store.shards import Shards

_SCAN = Script("scan", "books")
_STEP = 125


@dataclass(slots=True)
class Stretch:
    lines: list[Line] = field(default_factory=list)
    lost: int = 0
    ends_round: bool = False


class Scan:
    """Ids are hashes, so any stretch is a fair sample of the cache."""

    def __init__(self, shards: Shards) -> None:
        self._shards = shards
        self._shard = 0
        self._cursor = b"0"

    async def advance(self, count: int, *, described: bool) -> Stretch:
        """Check about `count` more lines, or what is left of this round."""
        stretch = Stretch()
        while count > 0 and not stretch.ends_round:
            step = min(count, _STEP)
            command = self._shards.call(_SCAN, self._shard, self._cursor, step, int(described))
            ((self._cursor, seen, lost, columns),) = await self._shards.link.execute([command])
            count -= max(seen, 1)
            lines = parse_lines(*columns)
            if len(lines) < len(columns[0]):
                await self._strike_out(set(columns[0]) - {line.id for line in lines})
            stretch.lines += lines
            stretch.lost += lost
            if self._cursor == b"0":
                self._shard = (self._shard + 1) % SHARD_COUNT
                stretch.ends_round = self._shard == 0
        return stretch

    async def _strike_out(self, ids: set[bytes]) -> None:
        """Lines that only Python finds damaged. The next check of the books mends the counts."""
        key = self._shards.keys.shards[self._shard] + b"lines"
        await self._shards.link.execute([("HDEL", key, *ids)])
