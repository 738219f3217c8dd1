"""Tells which stored objects may be older than a purge that Redis has lost.

Redis answers before it replicates or saves, so a failover or a restart can undo a purge. Each
record carries the sequence number under which it was fetched, and each shard has a fence. A record
from before the fence is suspect, and is revalidated before it is served. Raising the fence costs
one write, however many objects there are.
"""

import logging
import math
from collections.abc import Callable, Sequence
from time import monotonic

from tenure.metrics.declarations import Metrics
from tenure.store.keys import SHARD_COUNT, shard_of
from tenure.store.ledger.shards import Shards
from tenure.store.objects import StoredObject
from tenure.store.scripts import Script

_log = logging.getLogger(__name__)

_FENCE = Script("fence", "ledger")
_REFRESH_SECONDS = 5.0


class Fences:
    def __init__(self, shards: Shards, metrics: Metrics, on_move: Callable[[], None]) -> None:
        self._shards = shards
        self._metrics = metrics
        self._on_move = on_move
        self._servers: list[bytes] = []
        self._fences = [0] * SHARD_COUNT
        self._least_trusted = [0] * SHARD_COUNT
        self._read_at = 0.0

    @property
    def are_due(self) -> bool:
        """Whether to refresh now. A restarted ledger lacks its server's token until a refresh."""
        return monotonic() - self._read_at > _REFRESH_SECONDS

    def expire(self) -> None:
        self._read_at = -math.inf

    def is_suspect(self, stored: StoredObject) -> bool:
        shard = shard_of(stored.id)
        if not stored.sequence:  # An earlier release wrote this record.
            return self._fences[shard] > 0
        return stored.sequence < self._least_trusted[shard]

    async def check_servers(self) -> bool:
        """Call after connecting, before any read. Returns whether a fence was raised."""
        servers = await self._shards.redis.identify(self._shards.keys.shards)
        moved = [old != new for old, new in zip(self._servers or servers, servers, strict=True)]
        # The fence is raised even if another worker has raised it already, because this worker's
        # purges may have gone to the old server since then.
        raised = await self._call(servers, moved, "store_changed")
        self._servers = servers
        if raised:
            _log.warning(
                "Redis has restarted or failed over, and may have lost purges. "
                "Objects stored before now will be revalidated once."
            )
        return raised

    async def raise_all(self, cause: str, why: str) -> None:
        await self._call(self._servers, [True] * SHARD_COUNT, cause)
        _log.warning("%s. Objects stored before now will be revalidated once.", why)

    async def refresh(self) -> bool:
        """Read the fences and sequence numbers. Returns whether a fence had to be raised."""
        shards = self._shards
        highest, self._read_at = list(shards.sequences), monotonic()
        states = await shards.redis.probe(
            [
                ("HMGET", keys.state, "sequence", "began", "fence", "server")
                for keys in shards.keys.ledgers
            ]
        )
        if all(
            state[3] == server and int(state[0] or 0) >= seen
            for state, server, seen in zip(states, self._servers, highest, strict=True)
        ):
            self._note(states)
            return False
        if raised := await self._call(self._servers, [False] * SHARD_COUNT, "rollback"):
            _log.warning("Redis has gone back to older data, which will be revalidated once.")
        return raised

    async def _call(self, servers: list[bytes], forced: list[bool], cause: str) -> bool:
        shards = self._shards
        replies = await shards.redis.probe(
            [
                shards.call(_FENCE, shard, server, int(forced[shard]), shards.sequences[shard])
                for shard, server in enumerate(servers)
            ]
        )
        self._note([state for _, state in replies])
        raised = any(raised for raised, _ in replies)
        self._metrics.store_distrusts.labels(cause).inc(int(raised))
        return raised

    def _note(self, states: Sequence[Sequence[bytes | None]]) -> None:
        before = self._fences + self._least_trusted
        for shard, state in enumerate(states):
            sequence, began, fence = (int(number or 0) for number in state[:3])
            self._shards.note_sequence(shard, sequence)
            self._shards.note_beginning(shard, began)
            self._fences[shard] = max(self._fences[shard], fence)
            # An object from before the ledger began is not in it, so no purge would find it.
            self._least_trusted[shard] = max(self._least_trusted[shard], began, fence)
        if before != self._fences + self._least_trusted:
            self._on_move()
