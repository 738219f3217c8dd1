"""What last became of a URL, so that any worker can say why it is not stored.

The notes share a fixed number of places in one hash, and a URL's id picks its place. So the table
needs no trimming: a note lasts until another URL's lands on it.
"""

import contextlib
import zlib

import msgspec

from tenure.store.errors import UNREADABLE, StoreUnavailableError
from tenure.store.shards import Shards

PLACES = 16_384
_MOST_IN_A_TICK = 512
_URL_ID_LENGTH = 20
_KEPT_SECONDS = 86_400


class Fate(msgspec.Struct, array_like=True, frozen=True, gc=False):
    url_id: bytes
    reason: str
    time: float


_decode = msgspec.msgpack.Decoder(Fate).decode


class Fates:
    def __init__(self, shards: Shards) -> None:
        self._link = shards.link
        self._now = shards.now
        self._key = shards.keys.fleet + b"fates"
        self._unsent: dict[int, Fate] = {}

    def note(self, id: bytes, reason: str) -> None:
        """`id` is a URL's or a variant's. It never waits, and drops what a tick cannot carry."""
        id = id[:_URL_ID_LENGTH]
        place = _place(id)
        if len(self._unsent) < _MOST_IN_A_TICK or place in self._unsent:
            self._unsent[place] = Fate(id, reason, self._now())

    async def send(self) -> None:
        notes, self._unsent = self._unsent, {}
        if not notes:
            return
        encode = msgspec.msgpack.encode
        cells = [cell for place, fate in notes.items() for cell in (b"%d" % place, encode(fate))]
        with contextlib.suppress(StoreUnavailableError):
            await self._link.execute(
                [("HSET", self._key, *cells), ("EXPIRE", self._key, _KEPT_SECONDS)]
            )

    async def recall(self, url_id: bytes) -> Fate | None:
        place = _place(url_id)
        fate = self._unsent.get(place)
        if fate is None:
            (packed,) = await self._link.execute([("HGET", self._key, place)])
            with contextlib.suppress(*UNREADABLE):
                fate = _decode(packed or b"")
        return fate if fate is not None and fate.url_id == url_id else None


def _place(url_id: bytes) -> int:
    return zlib.crc32(url_id) % PLACES
