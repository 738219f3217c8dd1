"""The same purge for every publisher, in one walk of each shard rather than one for each."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from tenure.store.keys import SHARD_COUNT
from tenure.store.purges import Purge, PurgeKind, tag_label
from tenure.store.scripts import Command, Script
from tenure.store.shards import Shards
from tenure.store.store import Store

_PURGE_ALL = Script("purge_all", "books")
# Per shard. One round trip holds Redis for the work of all shards together.
_OBJECTS_IN_A_STEP = 24
_LABELS_IN_A_STEP = 64


@dataclass(slots=True)
class _Walk:
    shard: int
    labels: list[bytes]
    """Those of a tag that are still to be done."""
    cursor: bytes = b""

    def next_step(self, shards: Shards, purge: Purge, first: bool) -> Command:
        subject = self.labels[:_LABELS_IN_A_STEP] or [purge.value]
        flags = (purge.kind.value, int(purge.soft), int(first))
        return shards.call(
            _PURGE_ALL, self.shard, *flags, self.cursor, _OBJECTS_IN_A_STEP, *subject
        )


async def purge_for_all(store: Store, purges: Sequence[Purge]) -> Counter[str]:
    """`purges` differ only in their publisher, and name no host. Returns objects by publisher.

    If it raises `StoreUnavailableError`, nothing will repeat it.
    """
    shards, purge = store.ledger.shards, purges[0]
    # It finds objects through the books, so none may be left that the books omit.
    unrepaired = list(range(SHARD_COUNT)) if store.available else []
    while unrepaired:
        unrepaired = await shards.repair(unrepaired)
    labels = [
        tag_label(each.publisher, each.value) for each in purges if each.kind is PurgeKind.TAG
    ]
    walks, first = [_Walk(shard, labels) for shard in range(SHARD_COUNT)], True
    affected: Counter[str] = Counter()
    while walks:
        replies = await shards.link.execute(
            [each.next_step(shards, purge, first) for each in walks]
        )
        for walk, (cursor, labels_done, sequence, publishers) in zip(walks, replies, strict=True):
            walk.cursor, walk.labels = cursor, walk.labels[labels_done:]
            shards.sequences[walk.shard] = int(sequence)
            affected.update(map(bytes.decode, publishers))
        walks, first = [walk for walk in walks if walk.cursor or walk.labels], False
    # One notice to drop every copy is far cheaper than a notice for each publisher.
    store.membership.tell_listeners(None)
    await store.membership.announce(None)
    return affected
