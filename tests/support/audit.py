"""Checks the ledger against what is really in Redis, sharing no code with the Lua that keeps it."""

from collections import Counter

from tenure.store import record
from tenure.store.keys import Keys
from tenure.store.objects import StoredObject, variant_id

# One script a shard, so that nothing expires or is updated halfway through the reading.
SNAPSHOT = """#!lua flags=no-writes
local prefix, objects, bodies = KEYS[1], {}, {}
for _, key in ipairs(redis.call('KEYS', prefix .. 'o:*')) do
  objects[#objects + 1] = {key:sub(#prefix + 3), redis.call('GET', key), redis.call('PTTL', key)}
end
for _, key in ipairs(redis.call('KEYS', prefix .. 'b:*')) do
  local size = 0
  for _, field in ipairs(redis.call('HKEYS', key)) do
    size = size + redis.call('HSTRLEN', key, field)
  end
  bodies[#bodies + 1] = {key:sub(#prefix + 3), size, redis.call('PTTL', key)}
end
return {objects, bodies, redis.call('HKEYS', prefix .. 'lines'),
  redis.call('ZRANGE', prefix .. 'deadlines', 0, -1), redis.call('HGETALL', prefix .. 'totals'),
  redis.call('GET', prefix .. 'used') or '0 0', redis.call('ZCARD', prefix .. 'tags')}
"""


def stored_objects(client, prefix):
    """Every object in Redis, with its TTL in seconds."""
    found = []
    for shard in Keys(prefix).shards:
        for _, value, milliseconds in client.eval(SNAPSHOT, 1, shard)[0]:
            if isinstance(decoded := record.decode(value), StoredObject):
                found.append((decoded, milliseconds / 1000))
    return found


def discrepancies(client, prefix):
    """Every way in which the ledger differs from Redis's contents."""
    return [
        f"{shard.decode()} {problem}"
        for shard in Keys(prefix).shards
        for problem in _check_shard(*client.eval(SNAPSHOT, 1, shard))
    ]


def _check_shard(values, bodies, entries, deadlines, totals, used, tag_count):
    decoded = {id: record.decode(value) for id, value, _ in values}
    objects = {id: found for id, found in decoded.items() if isinstance(found, StoredObject)}
    body_sizes = {name: size for name, size, _ in bodies}
    real = Counter()
    for id, value, _ in values:
        if stored := objects.get(id):
            real[b"b" + stored.publisher.encode()] += len(value)
            real[b"b" + stored.publisher.encode()] += body_sizes.get(id + stored.version, 0)
            real[b"o" + stored.publisher.encode()] += 1
    listed = {
        variant_id(id, name)
        for id, found in decoded.items()
        if found and id not in objects
        for name in found.names
    }
    real_bytes = sum(size for field, size in real.items() if field.startswith(b"b"))
    comparisons = {
        "lines": (set(entries), set(objects)),
        "deadlines": (set(deadlines), set(objects)),
        "totals": (dict(zip(totals[::2], map(int, totals[1::2]), strict=True)), dict(real)),
        "used": (used, b"%d %d" % (real_bytes, len(objects))),
        "tags": (tag_count, sum(len(set(stored.tags)) for stored in objects.values())),
        "variants": (listed, {id for id, stored in objects.items() if stored.variant}),
        "bodies": (set(body_sizes), {id + s.version for id, s in objects.items() if not s.inline}),
        "keys without a TTL": ([], [name for name, _, ttl in values + bodies if ttl < 0]),
        "corrupt values": ([], [id for id, found in decoded.items() if found is None]),
    }
    for name, (recorded, actual) in comparisons.items():
        if recorded != actual:
            yield f"{name}: recorded {recorded}, found {actual}"
