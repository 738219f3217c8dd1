"""The store as the control loop sees it: histories, deadlines and occupancy. It decides nothing."""

from collections.abc import Sequence
from itertools import islice

import msgspec

from tenure.control.observations import Occupancy
from tenure.store.keys import SHARD_COUNT, by_shard, shard_of
from tenure.store.lines import Line, Placement, Rebooked, parse_line, parse_lines
from tenure.store.purges import guard_labels, tag_label
from tenure.store.record import STAMP_LENGTH
from tenure.store.scripts import Argument, Command, Script
from tenure.store.shards import Shards

VARIANT_LIMIT = 32
"""Per URL. One more displaces the oldest."""

_INSPECT = Script("inspect", "books")
_PUT = Script("put", "books", grows=True)
_REBOOK = Script("rebook", "books")
_EVICT = Script("evict", "books")
_DISCARD = Script("discard", "books")
_SOONEST = Script("soonest", "books")
# In the order in which a history passes through them, so that one on the move is not missed.
_BOOKS = (b"lines", b"deadlines", b"history:young", b"history:old")


class Ledger:
    def __init__(self, shards: Shards) -> None:
        self.shards = shards
        self._execute = shards.link.execute
        self._used_keys = [prefix + b"used" for prefix in shards.keys.shards]
        self._book_keys = [[prefix + name for name in _BOOKS] for prefix in shards.keys.shards]

    async def read(self, ids: Sequence[bytes]) -> tuple[dict[bytes, Line], Occupancy]:
        """The lines for `ids`, and the whole cache's occupancy at that moment.

        No script is needed: whatever is written on the strength of a line is checked against it.
        """
        link, groups = self.shards.link, by_shard(ids, lambda id: id)
        commands: list[Command] = []
        for shard, group in groups.items():
            stored, deadlines, young, old = self._book_keys[shard]
            commands += (("HMGET", stored, *group), ("ZMSCORE", deadlines, *group))
            commands += (("HMGET", young, *group), ("HMGET", old, *group))
        replies = iter(await self._execute(commands + link.get_many(self._used_keys)))
        lines = {}
        for group in groups.values():
            columns = islice(replies, len(_BOOKS))
            for id, packed, deadline, newer, older in zip(group, *columns, strict=True):
                lines[id] = parse_line(id, packed, deadline) or Line(id, newer or older or b"")
        used = b" ".join(filter(None, link.values(list(replies)))).split()
        return lines, Occupancy(sum(map(int, used[::2])), sum(map(int, used[1::2])))

    async def inspect(self, ids: Sequence[bytes]) -> list[tuple[bytes, float]]:
        """Each object's stamp, which is empty if it is gone, and the seconds left of its timer."""
        answers = await self.shards.for_each(_INSPECT, [(id,) for id in ids], [STAMP_LENGTH])
        return [(stamp, milliseconds / 1000) for stamp, milliseconds in answers]

    async def put(self, placements: Sequence[Placement]) -> list[bool]:
        """False for an object that was purged while it was being fetched."""
        rows = [_placement_row(placement) for placement in placements]
        return [bool(done) for done in await self.shards.for_each(_PUT, rows, [VARIANT_LIMIT])]

    async def rebook(self, changes: Sequence[tuple[Line, bytes, float | None]]) -> list[Rebooked]:
        """Give each line a new history and, unless it is None, a new deadline."""
        rows = [
            (line.id, line.version, line.history, history, b"" if deadline is None else deadline)
            for line, history, deadline in changes
        ]
        return [Rebooked(code) for code in await self.shards.for_each(_REBOOK, rows)]

    async def evict(self, lines: Sequence[Line]) -> list[bool]:
        """False for an object that is gone already, or whose deadline has moved."""
        rows = [(line.id, line.deadline) for line in lines]
        return [bool(done) for done in await self.shards.for_each(_EVICT, rows)]

    async def discard(self, id: bytes, version: bytes = b"") -> None:
        await self._execute([self.shards.call(_DISCARD, shard_of(id), id, version)])

    async def soonest(self, per_shard: int, after: float = 0.0) -> tuple[list[Line], float]:
        """Lines by deadline, and the deadline up to which none is missing (which may be inf)."""
        commands = [
            self.shards.call(_SOONEST, shard, f"({after!r}", per_shard)
            for shard in range(SHARD_COUNT)
        ]
        heads = await self._execute(commands)
        ends = (float(scores[-1]) for _, _, scores in heads if len(scores) == per_shard)
        horizon = min(ends, default=float("inf"))
        lines = [line for head in heads for line in parse_lines(*head) if line.deadline <= horizon]
        return sorted(lines, key=lambda line: line.deadline), horizon


def _placement_row(placement: Placement) -> tuple[Argument, ...]:
    stored = placement.stored
    labels = sorted({tag_label(stored.publisher, tag) for tag in stored.tags})
    return (
        stored.id,
        stored.variant,
        placement.record,
        placement.deadline,
        placement.sequence,
        guard_labels(stored.publisher, stored.id),
        placement.size,
        stored.publisher,
        stored.version,
        len(stored.checksums),
        b"".join(labels),
        msgspec.msgpack.encode(placement.terms),
        placement.history,
    )
