"""Keeps the last outcome for each URL, so that any worker can say why it is not stored.

The outcomes share a fixed number of slots in one hash, and a URL's id picks its slot. So the table
needs no trimming: an outcome lasts until that of another URL overwrites it.
"""

import contextlib
import zlib

import msgspec

from tenure.store.errors import UNREADABLE, StoreUnavailableError
from tenure.store.ledger.shards import Shards

SLOTS = 16_384
_MOST_IN_A_TICK = 512
_URL_ID_LENGTH = 20
_KEPT_SECONDS = 86_400


class LastOutcome(msgspec.Struct, array_like=True, frozen=True, gc=False):
    url_id: bytes
    reason: str
    time: float


_decode = msgspec.msgpack.Decoder(LastOutcome).decode


class LastOutcomes:
    def __init__(self, shards: Shards) -> None:
        self._redis = shards.redis
        self._now = shards.now
        self._key = shards.keys.last_outcomes
        self._unsent: dict[int, LastOutcome] = {}

    def note(self, id: bytes, reason: str) -> None:
        """Note an outcome for a URL's or a variant's id.

        Beyond a limit for each tick, outcomes are dropped.
        """
        id = id[:_URL_ID_LENGTH]
        slot = _slot(id)
        if len(self._unsent) < _MOST_IN_A_TICK or slot in self._unsent:
            self._unsent[slot] = LastOutcome(id, reason, self._now())

    async def send(self) -> None:
        unsent, self._unsent = self._unsent, {}
        if not unsent:
            return
        encode = msgspec.msgpack.encode
        cells = [
            cell for slot, outcome in unsent.items() for cell in (b"%d" % slot, encode(outcome))
        ]
        with contextlib.suppress(StoreUnavailableError):
            await self._redis.execute(
                [("HSET", self._key, *cells), ("EXPIRE", self._key, _KEPT_SECONDS)]
            )

    async def recall(self, url_id: bytes) -> LastOutcome | None:
        slot = _slot(url_id)
        outcome = self._unsent.get(slot)
        if outcome is None:
            (packed,) = await self._redis.execute([("HGET", self._key, slot)])
            with contextlib.suppress(*UNREADABLE):
                outcome = _decode(packed or b"")
        return outcome if outcome is not None and outcome.url_id == url_id else None


def _slot(url_id: bytes) -> int:
    return zlib.crc32(url_id) % SLOTS
