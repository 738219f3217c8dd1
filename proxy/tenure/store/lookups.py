"""Reads the objects that requests ask for, in batches.

One turn of the event loop reads little more than a socket's buffer from each connection, and a busy
worker takes few turns a second. So a batch with large replies is spread over several connections.
"""

import asyncio
import math

from tenure.metrics.declarations import Metrics
from tenure.store import record
from tenure.store.batching import Batcher
from tenure.store.keys import Keys
from tenure.store.ledger.ledger import Ledger
from tenure.store.objects import StoredObject, Variants
from tenure.store.purging.fencing import Fences
from tenure.store.redis.client import RedisClient

Found = StoredObject | Variants | None

_BATCH = 256
_MOST_CONNECTIONS = 24
_BYTES_PER_CONNECTION = 384 * 2**10
# Sizes are guessed from the batch before. This bounds the harm of a wrong guess.
_KEYS_PER_CONNECTION = 64


class Lookups:
    def __init__(
        self, redis: RedisClient, keys: Keys, ledger: Ledger, fences: Fences, metrics: Metrics
    ) -> None:
        self._redis = redis
        self._keys = keys
        self._ledger = ledger
        self._fences = fences
        self._metrics = metrics
        self._mean_size = 0.0
        self._batcher: Batcher[bytes, Found] = Batcher(self._look_up, _BATCH)
        self.submit = self._batcher.submit
        self.drain = self._batcher.drain

    async def _look_up(self, ids: list[bytes]) -> list[Found]:
        distinct = list(dict.fromkeys(ids))
        values = await self._read_spread(distinct)
        sizes = [len(value) for value in values if value is not None]
        if sizes:
            self._mean_size = sum(sizes) / len(sizes)
        found: dict[bytes, Found] = {}
        for id, value in zip(distinct, values, strict=True):
            if value is None:
                continue
            decoded = record.decode(value)
            if decoded is None or (isinstance(decoded, StoredObject) and decoded.id != id):
                self._metrics.lost_objects.labels().inc()
                await self._ledger.discard(id)
                continue
            if isinstance(decoded, StoredObject):
                decoded.suspect = self._fences.is_suspect(decoded)
            found[id] = decoded
        return [found.get(id) for id in ids]

    async def _read_spread(self, ids: list[bytes]) -> list[bytes | None]:
        fitting = min(int(_BYTES_PER_CONNECTION / (self._mean_size + 1)), _KEYS_PER_CONNECTION)
        step = max(fitting, math.ceil(len(ids) / _MOST_CONNECTIONS))
        if len(ids) <= step:
            return await self._read(ids)
        reads = [self._read(ids[start : start + step]) for start in range(0, len(ids), step)]
        return [value for part in await asyncio.gather(*reads) for value in part]

    async def _read(self, ids: list[bytes]) -> list[bytes | None]:
        commands = self._redis.get_many([self._keys.object(id) for id in ids])
        return self._redis.values(await self._redis.execute(commands))
