"""Samples of what a release stores, as plain data that no code of Tenure's is needed to load."""

import gzip
import json
from pathlib import Path

FOLDER = Path(__file__).parent
# They describe live processes, and are gone within seconds of them.
TRANSIENT = (
    b":c:",
    b"}:leader",
    b"}:workers",
    b"}:roster",
    b"}:inbox:",
    b"}:unconfirmed:",
    b"}:observations",
)


def read_hash(client, key):
    fields = client.hgetall(key)
    if key.endswith(b"}:state"):
        # It names a live Redis process. In another process it would make every object suspect.
        fields.pop(b"server", None)
    return ["HSET", *sum(fields.items(), ())]


READERS = {
    b"string": lambda client, key: ["SET", client.get(key)],
    b"hash": read_hash,
    b"set": lambda client, key: ["SADD", *client.smembers(key)],
    b"list": lambda client, key: ["RPUSH", *client.lrange(key, 0, -1)],
    b"zset": lambda client, key: [
        "ZADD",
        *(
            part
            for name, score in client.zrange(key, 0, -1, withscores=True)
            for part in (score, name)
        ),
    ],
}


def dump(client, prefix):
    """Each key as its name after the prefix, its TTL, and the command that makes it."""
    rows = []
    for key in sorted(client.keys(f"{prefix}:*")):
        if not any(part in key for part in TRANSIENT):
            row = [key[len(prefix) :], client.pttl(key), *READERS[client.type(key)](client, key)]
            rows.append(
                [cell.decode("latin-1") if isinstance(cell, bytes) else cell for cell in row]
            )
    return rows


def restore(client, prefix, rows):
    for name, milliseconds, command, *cells in rows:
        arguments = [cell.encode("latin-1") if isinstance(cell, str) else cell for cell in cells]
        client.execute_command(command, prefix + name, *arguments)
        if milliseconds > 0:
            client.pexpire(prefix + name, milliseconds)


def read(path):
    return json.loads(gzip.decompress(path.read_bytes()))


def write(name, sample):
    """Never over an old one: that is the promise being tested."""
    with (FOLDER / f"{name}.json.gz").open("xb") as file:
        file.write(gzip.compress(json.dumps(sample).encode(), mtime=0))
