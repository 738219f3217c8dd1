"""Reads the marks that purges leave in a shard, which put.lua checks a fetch against."""

from collections.abc import Iterable

from tenure.store.fetch_locks import FetchLock
from tenure.store.keys import shard_of
from tenure.store.ledger.shards import Shards
from tenure.store.objects import LABEL_LENGTH
from tenure.store.purging.purges import guard_labels, tag_label


async def purged_since(
    shards: Shards, lock: FetchLock, publisher: str, tags: Iterable[bytes]
) -> bool:
    """Whether a purge has covered the lock's URL, or one of these tags, since it was taken."""
    guards = guard_labels(publisher, lock.id)
    labels = [guards[at : at + LABEL_LENGTH] for at in range(0, len(guards), LABEL_LENGTH)]
    labels += (tag_label(publisher, tag) for tag in tags)
    keys = shards.keys.ledgers[shard_of(lock.id)]
    marks, floor = await shards.redis.execute(
        [("ZMSCORE", keys.marks, *labels), ("HGET", keys.state, "floor")]
    )
    return any(float(mark or 0) > lock.sequence for mark in (*marks, floor))
