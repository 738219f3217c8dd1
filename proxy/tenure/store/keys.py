"""The names of Redis keys. With the record format and the Lua scripts, this is stored format 1."""

from collections.abc import Callable, Iterable
from typing import TypeVar

_FORMAT = b"v1"
# The slots of these hash tags are evenly spaced, so a cluster of any size is evenly loaded.
_TAGS = b"u0 qp dj wz d2 pv uh iy ly h9 uv q6 9s qn dt ha".split()
SHARD_COUNT = len(_TAGS)
_ID_ALPHABET = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_"
_SHARD_BY_CHARACTER = {letter: index % SHARD_COUNT for index, letter in enumerate(_ID_ALPHABET)}

Item = TypeVar("Item")


def shard_of(id: bytes) -> int:
    """A variant's id begins with its URL's, so the two are always in one shard."""
    return _SHARD_BY_CHARACTER[id[0]]


def by_shard(items: Iterable[Item], id_of: Callable[[Item], bytes]) -> dict[int, list[Item]]:
    groups: dict[int, list[Item]] = {}
    for item in items:
        groups.setdefault(shard_of(id_of(item)), []).append(item)
    return groups


class LedgerKeys:
    """The keys of one shard's ledger that Python uses directly. ledger.lua names them too."""

    def __init__(self, prefix: bytes) -> None:
        self.entries = prefix + b"lines"
        self.deadlines = prefix + b"deadlines"
        self.young_history = prefix + b"history:young"
        self.old_history = prefix + b"history:old"
        self.state = prefix + b"state"
        self.used = prefix + b"used"
        self.changed = prefix + b"changed"
        self.marks = prefix + b"marks"


class Keys:
    """`fleet` and `shards` are prefixes, which the scripts are given. The rest are whole names."""

    def __init__(self, prefix: str) -> None:
        root = b"%b:%b:" % (prefix.encode(), _FORMAT)
        self.fleet = root + b"{fleet}:"
        self.shards = [b"%b{%b}:" % (root, tag) for tag in _TAGS]
        self.ledgers = [LedgerKeys(shard) for shard in self.shards]
        self.workers = self.fleet + b"workers"
        self.roster = self.fleet + b"roster"
        self.replaying = self.fleet + b"replaying"
        self.overrides = self.fleet + b"overrides"
        self.last_outcomes = self.fleet + b"fates"

    def inbox(self, worker: bytes) -> bytes:
        return self.fleet + b"inbox:" + worker

    def unconfirmed(self, notice_id: bytes) -> bytes:
        return self.fleet + b"unconfirmed:" + notice_id

    def object(self, id: bytes) -> bytes:
        return self.shards[_SHARD_BY_CHARACTER[id[0]]] + b"o:" + id

    def body(self, id: bytes, version: bytes) -> bytes:
        return self.shards[shard_of(id)] + b"b:" + id + version

    def lock(self, id: bytes) -> bytes:
        return self.shards[shard_of(id)] + b"c:" + id
