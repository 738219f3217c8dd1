"""Lets only one worker in the fleet fetch a URL, and orders each fetch against purges."""

import asyncio
import time
from dataclasses import dataclass

from tenure.store.batching import Batcher
from tenure.store.keys import by_shard, shard_of
from tenure.store.ledger.shards import Shards
from tenure.store.scripts import Script

_LOCK = Script("fetch_lock", "ledger")
# Locks are short and are renewed, so the locks of a dead worker do not delay others for long.
_LIFETIME_MILLISECONDS = 2000
_LINGER_MILLISECONDS = 100
_RENEWAL_INTERVAL = 0.5
# Under load, a release shares the round trip of the next lock.
_RELEASE_DELAY = 0.002
_FIRST_POLL, _LONGEST_POLL = 0.002, 0.05


@dataclass(slots=True)
class FetchLock:
    id: bytes
    sequence: int
    """A purge with a higher number came after the fetch began."""
    won: bool = True
    """False while another worker is fetching the same id."""
    held: bool = False


class FetchLocks:
    def __init__(self, shards: Shards, worker: bytes) -> None:
        self._shards = shards
        self._worker = worker
        self._holders: dict[bytes, int] = {}
        self._batcher: Batcher[tuple[bytes, bytes], bool] = Batcher(self._send, 256)
        self._unwritten: set[bytes] = set()
        self._sequences_wanted = False
        self._released: list[bytes] = []
        self._renewed = 0.0

    async def take(self, id: bytes) -> FetchLock:
        if self._released:
            self._send_releases()
        self._unwritten.discard(id)
        # The holder is counted before the wait, or another fetch's release could drop the lock.
        self._holders[id] = self._holders.get(id, 0) + 1
        lock = FetchLock(id, 0, won=False, held=True)
        try:
            lock.won = await self._batcher.submit((b"take", id))
        finally:
            if not lock.won:
                self.release(lock)
        lock.sequence = self._shards.sequences[shard_of(id)]
        return lock

    def take_alone(self, id: bytes) -> FetchLock:
        """Take a lock without waiting, when no other worker exists.

        It reaches Redis at the next renewal.
        """
        if id not in self._holders:
            self._unwritten.add(id)
        self._holders[id] = self._holders.get(id, 0) + 1
        self._sequences_wanted = True
        return FetchLock(id, self._shards.sequences[shard_of(id)], held=True)

    def unshared(self, id: bytes) -> FetchLock:
        """Return a lock that excludes nobody. It only orders a fetch against purges."""
        self._sequences_wanted = True
        return FetchLock(id, self._shards.sequences[shard_of(id)])

    def release(self, lock: FetchLock) -> None:
        if not lock.held:
            return
        lock.held = False
        self._holders[lock.id] -= 1
        if self._holders[lock.id]:
            return
        del self._holders[lock.id]
        if lock.id in self._unwritten:
            self._unwritten.remove(lock.id)
        else:
            if not self._released:
                asyncio.get_running_loop().call_later(_RELEASE_DELAY, self._send_releases)
            self._released.append(lock.id)

    async def wait_for_release(self, id: bytes, timeout: float) -> None:
        deadline = time.monotonic() + timeout
        pause = _FIRST_POLL
        while True:
            (holder,) = await self._shards.redis.execute([("GET", self._shards.keys.lock(id))])
            remaining = deadline - time.monotonic()
            if holder is None or holder.startswith(b"-") or remaining <= 0:
                return
            await asyncio.sleep(min(pause, remaining))
            pause = min(pause * 1.5, _LONGEST_POLL)

    def renew(self) -> None:
        if time.monotonic() - self._renewed >= _RENEWAL_INTERVAL:
            self._renewed = time.monotonic()
            self._unwritten.clear()
            for id in self._holders:
                self._batcher.submit((b"take", id)).cancel()

    def ask_for_sequences(self) -> bool:
        """Whether a lock since the last call has used a number that may be out of date.

        A sequence number that is too old is safe: at worst, the object is not stored.
        """
        wanted, self._sequences_wanted = self._sequences_wanted, False
        return wanted

    async def drain(self) -> None:
        self._send_releases()
        await self._batcher.drain()

    def _send_releases(self) -> None:
        released, self._released = self._released, []
        for id in released:
            # Nothing waits for a release, because the lock expires if the release fails.
            self._batcher.submit((b"release", id)).cancel()

    async def _send(self, actions: list[tuple[bytes, bytes]]) -> list[bool]:
        shards, groups = self._shards, by_shard(actions, lambda action: action[1])
        arguments = (self._worker, _LIFETIME_MILLISECONDS, _LINGER_MILLISECONDS)
        commands = [
            shards.call(_LOCK, shard, *arguments, *(part for action in group for part in action))
            for shard, group in groups.items()
        ]
        replies = await shards.redis.execute(commands)
        answers: dict[tuple[bytes, bytes], bool] = {}
        for (shard, group), (sequence, *held) in zip(groups.items(), replies, strict=True):
            shards.note_sequence(shard, int(sequence))
            answers.update(zip(group, map(bool, held), strict=True))
        return [answers[action] for action in actions]
