"""Removes expired objects from the ledger and adds up the occupancy. Only the leader does this."""

from tenure.control.observations import Occupancy
from tenure.store.keys import SHARD_COUNT
from tenure.store.ledger.entries import LedgerEntry, parse_entries
from tenure.store.ledger.shards import Shards
from tenure.store.scripts import Command, Script

_SWEEP = Script("sweep", "ledger")
# One round trip blocks Redis for the work of all shards together, so each step is small.
_STEP = 16
_ROUND_LIMIT = 16
# Only sweep.lua checks the ledger, so it runs in every shard after this many quick sweeps.
_MOST_QUICK_SWEEPS = 9
_EMPTY = Occupancy(0, 0)


class Sweeper:
    """Shards report only the totals that have changed, so a tick's cost follows the traffic.

    That needs one reader at a time: make a new Sweeper on taking the lease and after any failure.
    """

    def __init__(self, shards: Shards) -> None:
        self.occupancy: dict[str, Occupancy] = {}
        """Each publisher's occupancy, as of the last sweep."""
        self._shards = shards
        self._beginnings = [b""] * SHARD_COUNT
        self._totals: list[dict[str, Occupancy]] = [{} for _ in range(SHARD_COUNT)]
        self._quick_sweeps_left = 0

    async def sweep(self, *, thorough: bool = True) -> list[LedgerEntry]:
        """Return the objects that expired. Unless `thorough`, idle shards may be skipped."""
        expired: list[LedgerEntry] = []
        unrepaired: set[int] = set()
        if thorough or not self._quick_sweeps_left:
            behind, self._quick_sweeps_left = list(range(SHARD_COUNT)), _MOST_QUICK_SWEEPS
        else:
            behind = await self._find_active_shards()
        for _ in range(_ROUND_LIMIT):
            if not behind:
                break
            commands = [
                self._shards.call(_SWEEP, shard, _STEP, self._beginnings[shard], int(place == 0))
                for place, shard in enumerate(behind)
            ]
            replies = zip(behind, await self._shards.redis.execute(commands), strict=True)
            behind = []
            for shard, (beginning, needs_repair, columns, totals, has_more) in replies:
                self._note_totals(shard, beginning, totals)
                expired += parse_entries(*columns)
                if has_more:
                    behind.append(shard)
                if needs_repair:
                    unrepaired.add(shard)
        # The next tick will have work too, so a quick sweep would save nothing.
        if unrepaired or expired:
            self._quick_sweeps_left = 0
        if unrepaired:
            await self._shards.repair(sorted(unrepaired))
        return expired

    async def _find_active_shards(self) -> list[int]:
        """Return the shards in which a timer has ended or a total has changed."""
        self._quick_sweeps_left -= 1
        now = self._shards.now()
        commands: list[Command] = []
        for keys in self._shards.keys.ledgers:
            commands += (
                ("ZCOUNT", keys.deadlines, "-inf", now),
                ("EXISTS", keys.changed),
            )
        replies = await self._shards.redis.execute(commands)
        return [shard for shard in range(SHARD_COUNT) if any(replies[2 * shard : 2 * shard + 2])]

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
