"""Purges that Redis could not take. They are done before anybody reads from it again."""

from tenure.store.errors import StoreUnavailableError
from tenure.store.membership import Membership
from tenure.store.purges import Purge, PurgeKind, carry_out
from tenure.store.scripts import Script
from tenure.store.shards import Shards

_FLAG = Script("flag_replay")
LIMIT = 1000
"""Beyond this many, a publisher's purges become one purge of the whole publisher."""
# If a worker dies while it replays, the others go without the cache for this long.
_REPLAY_MILLISECONDS = 30_000


class MissedPurges:
    def __init__(self, shards: Shards, membership: Membership, worker: bytes) -> None:
        self._shards = shards
        self._membership = membership
        self._worker = worker
        self._key = shards.keys.fleet + b"replaying"
        self._purges: dict[Purge, None] = {}
        self._unannounced = False

    def __len__(self) -> int:
        return len(self._purges)

    def add(self, purge: Purge) -> None:
        self._membership.tell_listeners(purge)
        if len(self._purges) >= LIMIT:
            purge = Purge(PurgeKind.PUBLISHER, purge.publisher, soft=purge.soft)
        self._purges[purge] = None

    async def replay(self) -> None:
        probe = self._shards.link.probe
        while self._purges or self._unannounced:
            self._unannounced = True
            while self._purges:
                await probe([_FLAG(self._shards.keys.fleet, self._worker, _REPLAY_MILLISECONDS)])
                await self._replay_first()
            await probe([("SREM", self._key, self._worker)])
            # For the workers that never lost Redis, and so still trust their copies.
            await self._membership.announce(None)
            self._unannounced = False

    async def check_others(self) -> None:
        """Raises while another worker is replaying."""
        if (await self._shards.link.probe([("EXISTS", self._key)]))[0]:
            raise StoreUnavailableError("another worker is doing the purges that Redis missed")

    async def _replay_first(self) -> None:
        # Taken out first, so that the same purge made again meanwhile is done again.
        purge = next(iter(self._purges))
        del self._purges[purge]
        try:
            await carry_out(self._shards, purge)
        except BaseException:
            self._purges[purge] = None
            raise
