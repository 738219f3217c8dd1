"""Elects the worker that steps α, and carries observations to it and its state from it."""

import os
from dataclasses import dataclass

import msgspec

from tenure.control.observations import Occupancy
from tenure.store.errors import UNREADABLE
from tenure.store.keys import Keys
from tenure.store.redis.client import RedisClient
from tenure.store.scripts import Script

_REPORT = Script("report")
_PUBLISH = Script("publish")
_LEASE_MILLISECONDS = 2000

_decode_occupancy = msgspec.msgpack.Decoder(dict[str, Occupancy]).decode


@dataclass(frozen=True, slots=True)
class ReportReply:
    """What a worker learns when it reports its observations."""

    leads: bool
    state: bytes | None
    """The controller's state, if another worker has changed it since the last report."""
    occupancy: dict[str, Occupancy] | None
    """Each publisher's occupancy, as the worker that wrote `state` saw it."""
    observations: list[bytes]
    """The observations that other workers have reported. Only the leader gets them."""


class Leadership:
    def __init__(self, redis: RedisClient, keys: Keys, worker: bytes) -> None:
        self._redis = redis
        self._prefix = keys.fleet
        self._worker = worker
        self._revision = b""

    async def report(self, observations: bytes) -> ReportReply:
        """Send `observations` to the leader, or become the leader if the lease is free."""
        command = _REPORT(
            self._prefix, self._worker, _LEASE_MILLISECONDS, self._revision, observations
        )
        ((leads, shared, gathered),) = await self._redis.execute([command])
        if not shared or None in shared:
            return ReportReply(bool(leads), None, None, gathered)
        self._revision, state, packed = shared
        try:
            occupancy = _decode_occupancy(packed)
        except UNREADABLE:
            occupancy = None
        return ReportReply(bool(leads), state, occupancy, gathered)

    async def publish(self, state: bytes, occupancy: dict[str, Occupancy]) -> None:
        self._revision = os.urandom(6).hex().encode()
        packed = msgspec.msgpack.encode(occupancy)
        await self._redis.execute(
            [_PUBLISH(self._prefix, self._worker, 0, self._revision, state, packed)]
        )

    async def resign(self) -> None:
        await self._redis.execute([_PUBLISH(self._prefix, self._worker, 1)])
