"""Keeps an origin pool for each publisher, and replaces the pools that a reload changes."""

import asyncio

from tenure.config.publishers import PublisherSettings
from tenure.config.settings import Settings
from tenure.metrics.declarations import Metrics
from tenure.origin.pool import OriginPool
from tenure.origin.read_buffer import ReadBuffer
from tenure.origin.resolving import Resolver

# A request that began before the reload may wait for another's fetch before it makes its own.
_LINGER_SECONDS = 30.0


class OriginPools:
    def __init__(self, metrics: Metrics) -> None:
        self.current: dict[str, OriginPool] = {}
        self._metrics = metrics
        self._resolver = Resolver()
        self._buffer = ReadBuffer()
        self._publishers: dict[str, PublisherSettings] = {}
        self._retiring: dict[OriginPool, asyncio.Task[None]] = {}

    def prepare(self, settings: Settings) -> dict[str, OriginPool]:
        """An unchanged pool is kept, with its connections and health. Raises `StartupError`."""
        return {
            name: self.current[name]
            if self._is_unchanged(name, each)
            else OriginPool(
                name,
                each.origins,
                each.proxy,
                self._metrics,
                self._resolver,
                self._buffer,
                via=not _compresses(each),
            )
            for name, each in settings.publishers.items()
        }

    def switch_to(self, settings: Settings, pools: dict[str, OriginPool]) -> None:
        """Fetches under way finish on the pools that they began on."""
        for name, old in self.current.items():
            if pools.get(name) is not old:
                old.retire()
                self._retiring[old] = asyncio.create_task(self._close_when_unused(old))
        for name, new in pools.items():
            if self.current.get(name) is not new:
                new.start()
        self.current, self._publishers = pools, settings.publishers
        self.reset_health_gauges()

    def reset_health_gauges(self) -> None:
        """A pool writes its origins' health as soon as it is made, even if it is never used."""
        gauge = self._metrics.origin_up
        health = {
            (name, each.url): each.healthy
            for name, pool in self.current.items()
            for each in pool.health()
        }
        for labels in gauge.cells.keys() - health.keys():
            del gauge.cells[labels]
        for labels, healthy in health.items():
            gauge.labels(*labels).set(int(healthy))

    async def close(self) -> None:
        pools = [*self.current.values(), *self._retiring]
        for task in self._retiring.values():
            task.cancel()
        await asyncio.gather(*(pool.close() for pool in pools))

    def _is_unchanged(self, name: str, new: PublisherSettings) -> bool:
        old = self._publishers.get(name)
        if old is None or _compresses(old) != _compresses(new):
            return False
        same = (old.origins, old.proxy) == (new.origins, new.proxy)
        # A CA file may have new contents under its old name.
        return same and new.proxy.tls.ca is None

    async def _close_when_unused(self, pool: OriginPool) -> None:
        await asyncio.sleep(_LINGER_SECONDS)
        while pool.in_use:
            await asyncio.sleep(_LINGER_SECONDS)
        await pool.close()
        del self._retiring[pool]


def _compresses(publisher: PublisherSettings) -> bool:
    caching = publisher.caching
    return any(each.compress for each in (caching, *caching.rules, *caching.preset_rules))
