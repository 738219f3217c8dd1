"""Defines purges, and runs them in the shards."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import StrEnum

from tenure.store.keys import SHARD_COUNT, shard_of
from tenure.store.ledger.shards import Shards
from tenure.store.objects import digest, url_id
from tenure.store.purging.patterns import InvalidPatternError, Matcher, Pattern
from tenure.store.scripts import Argument, Command, Script

_log = logging.getLogger(__name__)

_PURGE = Script("purge", "ledger")
# This limit is for each shard. One round trip blocks Redis for the work of all shards together.
_STEP = 24
_LABELS_IN_A_STEP = 64

EVERY_PUBLISHER = "*"


class PurgeKind(StrEnum):
    URL = "url"
    PREFIX = "prefix"
    TAG = "tag"
    PUBLISHER = "publisher"
    PATTERN = "pattern"
    """An earlier release cannot decode this kind. It takes that for purges that it has missed."""
    TAGS = "tags"
    """Several purges of a tag, run as one. An earlier release cannot decode this kind either."""


@dataclass(frozen=True, slots=True)
class Purge:
    kind: PurgeKind
    publisher: str
    """A publisher's name. Any kind but URL may have `EVERY_PUBLISHER` instead."""
    value: bytes = b""
    """A tag, or all or the start of a `StoredObject.url`. A prefix may leave out the host.

    A pattern purge has a prefix here too, outside which nothing matches.
    """
    soft: bool = False
    names: tuple[str, ...] = ()
    """The names that `EVERY_PUBLISHER` stands for.

    Only tag purges need them, because each publisher has its own label for a tag.
    """
    pattern: Pattern | None = None
    tags: frozenset[bytes] = frozenset()

    @property
    def size(self) -> int:
        pattern = self.pattern.size if self.pattern else 0
        return len(self.value) + pattern + sum(map(len, self.tags))

    def one_by_one(self) -> list["Purge"]:
        """Return a purge for each of `tags`, or this purge alone if it is of another kind."""
        each = [
            Purge(PurgeKind.TAG, self.publisher, tag, self.soft, self.names) for tag in self.tags
        ]
        return each or [self]

    def reaches(self, publisher: str) -> bool:
        return self.publisher in (publisher, EVERY_PUBLISHER)

    def covers(self, publisher: str, url: bytes, tags: Iterable[bytes]) -> bool:
        """A pattern purge covers all of its prefix, so that no listener has to match anything.

        That costs a worker only some copies in memory, which it reads again from Redis.
        """
        if not self.reaches(publisher):
            return False
        if self.kind is PurgeKind.URL:
            return url == self.value
        if self.kind is PurgeKind.TAG:
            return self.value in tags
        if self.kind is PurgeKind.TAGS:
            return not self.tags.isdisjoint(tags)
        if self.value.startswith(b"/"):
            url = url[url.find(b"/") :]
        return self.kind is PurgeKind.PUBLISHER or url.startswith(self.value)


def tag_label(publisher: str, tag: bytes) -> bytes:
    return digest(b"tag\n%b\n%b" % (publisher.encode(), tag), 9)


def guard_labels(publisher: str, id: bytes) -> bytes:
    """Return the URL's and the publisher's labels.

    A purge of either stops a fetch from being stored.
    """
    return _url_label(id) + _publisher_label(publisher)


def _url_label(id: bytes) -> bytes:
    return id[:12]


def _publisher_label(publisher: str) -> bytes:
    return digest(b"publisher\n" + publisher.encode(), 9)


@dataclass(slots=True)
class PurgeOutcome:
    affected: int = 0
    concerns_workers: bool = False
    """Whether a worker may have a copy. It is False for most URLs that a POST invalidates."""


@dataclass(slots=True)
class _ShardPurge:
    """A purge's progress through one shard."""

    purge: Purge
    shard: int
    label: bytes
    """The label of the purge's mark. If it is empty, no earlier fetch at all will be stored."""
    subject: tuple[Argument, ...] = ()
    pending: Sequence[bytes] = ()
    """The labels of tags, or the ids of objects that match a pattern, that are still to be done."""
    matcher: Matcher | None = None
    cursor: bytes = b""
    begun: bool = False

    def next_step(self, shards: Shards, is_first: bool) -> Command:
        purge = self.purge
        kind = purge.kind.value
        if self.pending:
            kind = "ids" if purge.kind is PurgeKind.PATTERN else "tag"
        arguments = (kind, self.label, int(purge.soft), int(self.begun), self.cursor)
        subject = self.pending[:_LABELS_IN_A_STEP] or self.subject
        return shards.call(_PURGE, self.shard, *arguments, _STEP, int(is_first), *subject)


def _split_by_shard(purge: Purge) -> list[_ShardPurge]:
    if purge.kind is PurgeKind.URL:
        ids = [url_id(purge.publisher, scheme, purge.value) for scheme in (b"http", b"https")]
        return [_ShardPurge(purge, shard_of(id), _url_label(id), (id,)) for id in ids]
    for_all = purge.publisher == EVERY_PUBLISHER
    label = b"" if for_all else _publisher_label(purge.publisher)
    if purge.kind in (PurgeKind.TAG, PurgeKind.TAGS):
        names = purge.names if for_all else [purge.publisher]
        tags = [tag_label(name, tag) for name in names for tag in purge.tags or [purge.value]]
        label = tags[0] if len(tags) == 1 and not for_all else label
        return [_ShardPurge(purge, shard, label, (), tags) for shard in range(SHARD_COUNT)]
    subject = (purge.publisher, b"" if purge.kind is PurgeKind.PUBLISHER else purge.value)
    matcher = _matcher_of(purge) if purge.kind is PurgeKind.PATTERN else None
    return [_ShardPurge(purge, shard, label, subject, (), matcher) for shard in range(SHARD_COUNT)]


def _matcher_of(purge: Purge) -> Matcher:
    try:
        return Matcher(purge.pattern or Pattern())
    except InvalidPatternError as error:  # Another release may have left it in a journal.
        _log.warning("A purge's pattern cannot be used (%s), so it is taken to match all", error)
        return Matcher(Pattern())


async def run_purges(shards: Shards, purges: Sequence[Purge]) -> PurgeOutcome:
    """Run purges to their end.

    This works during recovery, because missed purges must come before any read.
    """
    outcome = PurgeOutcome()
    parts = [part for purge in purges for part in _split_by_shard(purge)]
    while parts:
        steps = [part.next_step(shards, part is parts[0]) for part in parts]
        replies = await shards.redis.probe(steps)
        for part, reply in zip(parts, replies, strict=True):
            cursor, done, affected, known, sequence, began, candidates = reply
            part.cursor, part.pending, part.begun = cursor, part.pending[done:], True
            outcome.affected += affected
            outcome.concerns_workers |= bool(known)
            shards.note_sequence(part.shard, int(sequence))
            shards.note_beginning(part.shard, int(began or 0))
            if candidates and part.matcher is not None:
                part.pending = await part.matcher.select(shards, candidates)
        parts = [part for part in parts if part.cursor or part.pending]
    return outcome
