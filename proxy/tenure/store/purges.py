"""What a purge is, and how it is carried out in the shards."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum

from tenure.store.keys import SHARD_COUNT, shard_of
from tenure.store.objects import digest, url_id
from tenure.store.scripts import Argument, Command, Script
from tenure.store.shards import Shards

_PURGE = Script("purge", "books")
# Per shard. One round trip holds Redis for the work of all shards together.
_STEP = 24


class PurgeKind(StrEnum):
    URL = "url"
    PREFIX = "prefix"
    TAG = "tag"
    PUBLISHER = "publisher"


@dataclass(frozen=True, slots=True)
class Purge:
    kind: PurgeKind
    publisher: str
    value: bytes = b""
    """A tag, or all or the start of a `StoredObject.url`. A prefix may leave out the host."""
    soft: bool = False

    def covers(self, publisher: str, url: bytes, tags: Iterable[bytes]) -> bool:
        if publisher != self.publisher:
            return False
        if self.kind is PurgeKind.URL:
            return url == self.value
        if self.kind is PurgeKind.TAG:
            return self.value in tags
        if self.value.startswith(b"/"):
            url = url[url.find(b"/") :]
        return self.kind is PurgeKind.PUBLISHER or url.startswith(self.value)


def tag_label(publisher: str, tag: bytes) -> bytes:
    return digest(b"tag\n%b\n%b" % (publisher.encode(), tag), 9)


def guard_labels(publisher: str, id: bytes) -> bytes:
    """The labels, besides an object's tags, whose purge stops its fetch from being stored."""
    return _url_label(id) + _publisher_label(publisher)


def _url_label(id: bytes) -> bytes:
    return id[:12]


def _publisher_label(publisher: str) -> bytes:
    return digest(b"publisher\n" + publisher.encode(), 9)


@dataclass(slots=True)
class PurgeOutcome:
    affected: int = 0
    concerns_workers: bool = False
    """False for a URL that no worker can have a copy of, which is most targets of a POST."""


@dataclass(slots=True)
class _Walk:
    """A purge's progress through one shard."""

    shard: int
    label: bytes
    subject: tuple[Argument, ...]
    cursor: bytes = b""

    def next_step(self, shards: Shards, purge: Purge) -> Command:
        arguments = (purge.kind.value, self.label, int(purge.soft), self.cursor, _STEP)
        return shards.call(_PURGE, self.shard, *arguments, *self.subject)


def _walks(purge: Purge) -> list[_Walk]:
    if purge.kind is PurgeKind.URL:
        ids = [url_id(purge.publisher, scheme, purge.value) for scheme in (b"http", b"https")]
        return [_Walk(shard_of(id), _url_label(id), (id,)) for id in ids]
    subject: tuple[Argument, ...] = ()
    if purge.kind is PurgeKind.TAG:
        label = tag_label(purge.publisher, purge.value)
    else:
        label = _publisher_label(purge.publisher)
        subject = (purge.publisher, purge.value if purge.kind is PurgeKind.PREFIX else b"")
    return [_Walk(shard, label, subject) for shard in range(SHARD_COUNT)]


async def carry_out(shards: Shards, purge: Purge) -> PurgeOutcome:
    """Works while the link is not yet restored, since missed purges must come before any read."""
    if purge.kind is not PurgeKind.URL:
        # These find objects through the books, so none may be left that the books omit.
        unrepaired = list(range(SHARD_COUNT))
        while unrepaired:
            unrepaired = await shards.repair(unrepaired)
    outcome = PurgeOutcome()
    walks = _walks(purge)
    while walks:
        replies = await shards.link.probe([walk.next_step(shards, purge) for walk in walks])
        for walk, (cursor, affected, known, sequence) in zip(walks, replies, strict=True):
            walk.cursor = cursor
            outcome.affected += affected
            outcome.concerns_workers |= bool(known)
            shards.sequences[walk.shard] = int(sequence)
        walks = [walk for walk in walks if walk.cursor]
    return outcome
