"""Stores driven directly, with no controller, on a clock that the test moves."""

import time

from tenure.config.store import RedisSettings
from tenure.metrics.declarations import Metrics
from tenure.rules.messages import Response
from tenure.store import record
from tenure.store.ledger.entries import Placement, PricingInputs
from tenure.store.ledger.sweeper import Sweeper
from tenure.store.objects import CHUNK_SIZE, StoredObject
from tenure.store.store import Store
from tests.support.audit import discrepancies
from tests.support.redis import unique_prefix


class MemoryBody:
    def __init__(self, data):
        self.data = data

    async def read(self, offset, size):
        return self.data[offset : offset + size]


def make_object(path="/a", body=b"hello", publisher="news", **more):
    fields = {"class_name": "default", "scheme": b"http", "variant": b"", **more}
    return StoredObject(
        publisher=publisher,
        url=b"news.example" + path.encode(),
        response=Response(200, b"OK", [(b"Cache-Control", b"max-age=60"), (b"X-Raw", b"\xff")]),
        request_time=1.0,
        response_time=2.0,
        length=len(body),
        body=body if len(body) <= CHUNK_SIZE else b"",
        **fields,
    )


class Stores:
    def __init__(self, server, **settings):
        self.server = server
        self.settings = RedisSettings.model_validate(
            {"url": server.url, "prefix": unique_prefix(), "timeout": 5, **settings}
        )
        self.now = time.time()
        self.opened = []

    @property
    def client(self):
        return self.server.client

    async def open(self):
        store = Store(self.settings, Metrics(), lambda: self.now)
        await store.start()
        self.opened.append(store)
        return store

    async def put(self, path="/a", body=b"hello", *, timer=100, lock=None, history=b"h", **more):
        """Store an object, and return it, or None if the store refused it."""
        stored = make_object(path, body, **more)
        ledger = self.first.ledger
        if not stored.inline:
            await self.first.bodies.write(stored, MemoryBody(body))
        sequence = (lock or self.first.unshared_lock(stored.id)).sequence
        stored.sequence = sequence
        placement = Placement(stored, record.encode(stored), PricingInputs(), sequence)
        placement.history, placement.deadline = history, self.now + timer
        return stored if (await ledger.put([placement]))[0] else None

    async def read_chunk(self, stored, index):
        bodies = self.first.bodies
        return await bodies.read(stored, bodies.piece_at(stored, index * CHUNK_SIZE))

    async def sweep(self):
        expired = await self.sweeper.sweep()
        return {entry.id for entry in expired}

    def discrepancies(self):
        return discrepancies(self.client, self.settings.prefix)

    def keys(self, pattern):
        return self.client.keys(f"{self.settings.prefix}:{pattern}")

    async def __aenter__(self):
        self.first = await self.open()
        self.sweeper = Sweeper(self.first.ledger.shards)
        return self

    async def __aexit__(self, *_):
        for store in self.opened:
            await store.close()
        assert self.discrepancies() == []
