"""The names of keys. With the record format and the Lua scripts, this is stored format 1."""

from collections.abc import Callable, Iterable
from typing import TypeVar

_FORMAT = b"v1"
# Hash tags whose slots are evenly spaced, so that a cluster of any size gets even shares.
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


class Keys:
    def __init__(self, prefix: str) -> None:
        root = b"%b:%b:" % (prefix.encode(), _FORMAT)
        self.fleet = root + b"{fleet}:"
        self.shards = [b"%b{%b}:" % (root, tag) for tag in _TAGS]

    def object(self, id: bytes) -> bytes:
        return self.shards[_SHARD_BY_CHARACTER[id[0]]] + b"o:" + id

    def body(self, id: bytes, version: bytes) -> bytes:
        return self.shards[shard_of(id)] + b"b:" + id + version

    def lock(self, id: bytes) -> bytes:
        return self.shards[shard_of(id)] + b"c:" + id
