from tenure.store import last_outcomes
from tenure.store.objects import url_id
from tests.support.stores import Stores


async def test_the_table_is_bounded_and_never_gives_another_urls_outcome(shared_redis, monkeypatch):
    monkeypatch.setattr(last_outcomes, "SLOTS", 8)
    async with Stores(shared_redis) as stores:
        shards = stores.first.ledger.shards
        table = last_outcomes.LastOutcomes(shards)
        ids = [url_id("news", b"http", b"/%d" % number) for number in range(100)]
        for id in ids:
            table.note(id, id.decode())
        await table.send()

        found = {id: outcome.reason.encode() for id in ids if (outcome := await table.recall(id))}
        assert len(found) == shared_redis.client.hlen(shards.keys.fleet + b"fates") == 8
        assert list(found) == list(found.values()) and ids[-1] in found
