"""Reads and writes ledger entries for the manager. It makes no decisions of its own."""

from collections.abc import Sequence
from itertools import islice

import msgspec

from tenure.control.observations import Occupancy
from tenure.store.keys import SHARD_COUNT, by_shard, shard_of
from tenure.store.ledger import VARIANT_LIMIT
from tenure.store.ledger.entries import (
    LedgerEntry,
    Placement,
    UpdateResult,
    parse_entries,
    parse_entry,
)
from tenure.store.ledger.shards import Shards
from tenure.store.purging.purges import guard_labels, tag_label
from tenure.store.record import STAMP_LENGTH
from tenure.store.scripts import Argument, Command, Script

_INSPECT = Script("inspect", "ledger")
_PUT = Script("put", "ledger", grows=True)
_UPDATE = Script("update", "ledger")
_EVICT = Script("evict", "ledger")
_DISCARD = Script("discard", "ledger")
_SOONEST = Script("soonest", "ledger")
_READS_IN_A_SHARD = 4
_TAGS_IN_A_STEP = 8192


class Ledger:
    def __init__(self, shards: Shards) -> None:
        self.shards = shards
        self._execute = shards.redis.execute
        self._used_keys = [keys.used for keys in shards.keys.ledgers]

    async def read(self, ids: Sequence[bytes]) -> tuple[dict[bytes, LedgerEntry], Occupancy]:
        """Return the entries for `ids`, and the whole cache's occupancy at that moment.

        The reads need not be atomic, because a later write checks that its entry is unchanged.
        """
        redis, groups = self.shards.redis, by_shard(ids, lambda id: id)
        commands: list[Command] = []
        for shard, group in groups.items():
            keys = self.shards.keys.ledgers[shard]
            # A history moves through these keys in this order, so the reads cannot miss it.
            commands += (("HMGET", keys.entries, *group), ("ZMSCORE", keys.deadlines, *group))
            commands += (("HMGET", keys.young_history, *group), ("HMGET", keys.old_history, *group))
        replies = iter(await self._execute(commands + redis.get_many(self._used_keys)))
        entries = {}
        for group in groups.values():
            columns = islice(replies, _READS_IN_A_SHARD)
            for id, packed, deadline, newer, older in zip(group, *columns, strict=True):
                entries[id] = parse_entry(id, packed, deadline) or LedgerEntry(
                    id, newer or older or b""
                )
        used = b" ".join(filter(None, redis.values(list(replies)))).split()
        return entries, Occupancy(sum(map(int, used[::2])), sum(map(int, used[1::2])))

    async def inspect(self, ids: Sequence[bytes]) -> list[tuple[bytes, float]]:
        """Return each object's stamp (empty if it is gone) and the seconds left of its timer."""
        answers = await self.shards.for_each(_INSPECT, [(id,) for id in ids], [STAMP_LENGTH])
        return [(stamp, milliseconds / 1000) for stamp, milliseconds in answers]

    async def put(self, placements: Sequence[Placement]) -> list[bool]:
        """Store objects. The result is False for one that was purged during its fetch."""
        rows = [_placement_row(placement) for placement in placements]
        tag_counts = [len(placement.stored.tags) for placement in placements]
        return await self._in_steps(_PUT, rows, tag_counts, VARIANT_LIMIT)

    async def update(
        self, changes: Sequence[tuple[LedgerEntry, bytes, float | None]]
    ) -> list[UpdateResult]:
        """Give each entry a new history and, unless it is None, a new deadline."""
        rows = [
            (entry.id, entry.version, entry.history, history, b"" if deadline is None else deadline)
            for entry, history, deadline in changes
        ]
        return [UpdateResult(code) for code in await self.shards.for_each(_UPDATE, rows)]

    async def evict(self, entries: Sequence[LedgerEntry]) -> list[bool]:
        """Remove objects. The result is False for one that is gone, or whose deadline has moved."""
        rows = [(entry.id, entry.deadline) for entry in entries]
        return await self._in_steps(_EVICT, rows, [entry.tag_count for entry in entries])

    async def discard(self, id: bytes, version: bytes = b"") -> None:
        await self._execute([self.shards.call(_DISCARD, shard_of(id), id, version)])

    async def soonest(self, per_shard: int, after: float = 0.0) -> tuple[list[LedgerEntry], float]:
        """Return entries in order of deadline, and the deadline up to which the list is complete.

        That deadline is infinite if there are no more entries.
        """
        commands = [
            self.shards.call(_SOONEST, shard, f"({after!r}", per_shard)
            for shard in range(SHARD_COUNT)
        ]
        heads = await self._execute(commands)
        ends = (float(scores[-1]) for _, _, scores in heads if len(scores) == per_shard)
        horizon = min(ends, default=float("inf"))
        entries = [
            entry for head in heads for entry in parse_entries(*head) if entry.deadline <= horizon
        ]
        return sorted(entries, key=lambda entry: entry.deadline), horizon

    async def _in_steps(
        self,
        script: Script,
        rows: Sequence[tuple[Argument, ...]],
        tag_counts: Sequence[int],
        *shared_arguments: Argument,
    ) -> list[bool]:
        """Redis takes time for each tag, so objects with very many are sent a few at a time."""
        answers, start, tags = [], 0, 0
        for end, count in enumerate(tag_counts, 1):
            tags += count
            if tags >= _TAGS_IN_A_STEP or end == len(rows):
                answers += await self.shards.for_each(script, rows[start:end], shared_arguments)
                start, tags = end, 0
        return [bool(done) for done in answers]


def _placement_row(placement: Placement) -> tuple[Argument, ...]:
    stored = placement.stored
    labels = sorted({tag_label(stored.publisher, tag) for tag in stored.tags})
    return (
        stored.id,
        stored.variant,
        b" ".join(placement.variants_just_hit),
        placement.record,
        placement.deadline,
        placement.sequence,
        guard_labels(stored.publisher, stored.id),
        placement.size,
        stored.publisher,
        stored.version,
        len(stored.checksums),
        b"".join(labels),
        msgspec.msgpack.encode(placement.pricing),
        placement.history,
    )
