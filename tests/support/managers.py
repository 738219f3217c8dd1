"""A manager on a real store, ticked by the test on a clock that the test moves."""

from tenure.config.settings import Settings
from tenure.manager.manager import Manager
from tenure.metrics.declarations import Metrics
from tests.support.stores import MemoryBody, make_object


class DrivenManager:
    def __init__(self, stores, store, **config):
        publishers = {"news": {"origins": ["http://127.0.0.1:1"]}}
        settings = Settings.model_validate({"publishers": publishers, **config})
        self.stores = stores
        self.store = store
        self.metrics = Metrics(settings.publishers)
        self.manager = Manager(settings, store, self.metrics)
        self.tick = self.manager.tick

    async def offer(self, path, body=b"hello", keep_until=None, **more):
        stored = make_object(path, body, **more)
        lock = self.store.unshared_lock(stored.id)
        source = None if stored.inline else MemoryBody(body)
        return await self.manager.offer(stored, lock, keep_until=keep_until, body=source)

    async def request(self, path, body=b"hello", **more):
        """What the cache does for a GET. Returns whether it was a hit."""
        if found := await self.store.lookup(make_object(path, **more).id):
            self.manager.note_request(found)
        else:
            await self.offer(path, body, **more)
        return bool(found)

    async def entry(self, path):
        id = make_object(path).id
        return (await self.store.ledger.read([id]))[0][id]

    async def occupancy(self):
        return (await self.store.ledger.read([]))[1]
