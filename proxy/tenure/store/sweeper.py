"""The leader's round of the shards: strike out what has expired, and add up what is left."""

from tenure.control.observations import Occupancy
from tenure.store.keys import SHARD_COUNT
from tenure.store.lines import Line, parse_lines
from tenure.store.scripts import Script
from tenure.store.shards import Shards

_SWEEP = Script("sweep", "books")
# One round trip holds Redis for the work of all shards together, so each stays small.
_STEP = 16
_ROUND_LIMIT = 16
_EMPTY = Occupancy(0, 0)


class Sweeper:
    """Shards report only the totals that have changed, so a tick's cost follows the traffic.

    That needs one reader at a time: make a new Sweeper on taking the lease and after any failure.
    """

    def __init__(self, shards: Shards) -> None:
        self.occupancy: dict[str, Occupancy] = {}
        """By publisher, as of the last sweep."""
        self._shards = shards
        self._beginnings = [b""] * SHARD_COUNT
        self._totals: list[dict[str, Occupancy]] = [{} for _ in range(SHARD_COUNT)]

    async def sweep(self) -> list[Line]:
        """Returns the objects that expired."""
        expired: list[Line] = []
        unrepaired: set[int] = set()
        behind = list(range(SHARD_COUNT))
        for _ in range(_ROUND_LIMIT):
            commands = [
                self._shards.call(_SWEEP, shard, _STEP, self._beginnings[shard]) for shard in behind
            ]
            replies = zip(behind, await self._shards.link.execute(commands), strict=True)
            behind = []
            for shard, (beginning, needs_repair, columns, totals) in replies:
                self._note_totals(shard, beginning, totals)
                lines = parse_lines(*columns)
                expired += lines
                if len(lines) == _STEP:
                    behind.append(shard)
                if needs_repair:
                    unrepaired.add(shard)
            if not behind:
                break
        if unrepaired:
            await self._shards.repair(sorted(unrepaired))
        return expired

    def _note_totals(
        self, shard: int, beginning: bytes, totals: list[tuple[bytes, int, int]]
    ) -> None:
        if beginning != self._beginnings[shard]:
            self._beginnings[shard] = beginning
            for publisher in list(self._totals[shard]):
                self._set(shard, publisher, _EMPTY)
        for name, size, objects in totals:
            self._set(shard, name.decode(), Occupancy(size, objects))

    def _set(self, shard: int, publisher: str, total: Occupancy) -> None:
        before = self._totals[shard].pop(publisher, _EMPTY)
        if total.objects:
            self._totals[shard][publisher] = total
        whole = self.occupancy.pop(publisher, _EMPTY)
        whole = Occupancy(
            whole.bytes + total.bytes - before.bytes, whole.objects + total.objects - before.objects
        )
        if whole.objects:
            self.occupancy[publisher] = whole
