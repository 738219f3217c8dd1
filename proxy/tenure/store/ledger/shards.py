"""Calls the ledger's scripts in the right shards, and tracks each shard's sequence number."""

import math
from collections.abc import Callable, Iterable, Sequence
from time import monotonic
from typing import Any

from tenure.store.keys import SHARD_COUNT, Keys, by_shard
from tenure.store.redis.client import RedisClient
from tenure.store.scripts import Argument, Command, Script

_REPAIR = Script("repair", "ledger")
_REPAIR_STEP = 1024


class Shards:
    def __init__(self, redis: RedisClient, keys: Keys, now: Callable[[], float]) -> None:
        self.redis = redis
        self.keys = keys
        self.now = now
        self.restarted_at = -math.inf
        """When a ledger was last seen to have been begun again, on the monotonic clock."""
        self._beginnings = [0] * SHARD_COUNT
        self._history_limit = 100_000
        self._sequences = [0] * SHARD_COUNT
        self.sequences: Sequence[int] = self._sequences
        """The highest sequence number seen in each shard. Every purge raises it."""

    def limit_histories(self, count: int) -> None:
        """Set how many request histories to keep for objects that are not stored."""
        self._history_limit = count

    def note_beginning(self, shard: int, began: int) -> None:
        if began > self._beginnings[shard]:
            if self._beginnings[shard]:
                self.restarted_at = monotonic()
            self._beginnings[shard] = began

    def note_sequence(self, shard: int, sequence: int) -> None:
        """Keep the highest number, because replies on different connections come in any order."""
        self._sequences[shard] = max(self._sequences[shard], sequence)

    def call(self, script: Script, shard: int, *arguments: Argument) -> Command:
        generation_limit = max(1, self._history_limit // (2 * SHARD_COUNT))
        return script(self.keys.shards[shard], self.now(), generation_limit, *arguments)

    async def for_each(
        self,
        script: Script,
        rows: Sequence[tuple[Any, ...]],
        shared_arguments: Iterable[Argument] = (),
    ) -> list[Any]:
        """Run a script that answers once for each row. A row begins with an object's id."""
        groups = by_shard(range(len(rows)), lambda index: rows[index][0])
        commands = [
            self.call(
                script, shard, *shared_arguments, *(cell for index in group for cell in rows[index])
            )
            for shard, group in groups.items()
        ]
        answers: list[Any] = [None] * len(rows)
        replies = await self.redis.execute(commands) if commands else []
        for group, reply in zip(groups.values(), replies, strict=True):
            for index, answer in zip(group, reply, strict=True):
                answers[index] = answer
        return answers

    async def repair(self, shards: list[int]) -> list[int]:
        """Take one step in removing objects that the ledger omits.

        Returns the unfinished shards.
        """
        step = _REPAIR_STEP // len(shards)
        replies = await self.redis.probe([self.call(_REPAIR, shard, step) for shard in shards])
        return [shard for shard, unfinished in zip(shards, replies, strict=True) if unfinished]
