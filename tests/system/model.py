"""What the origin says, and what has happened so far. Nothing here does I/O."""

import contextlib
import math
import random
import threading
import time
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from email.utils import formatdate
from functools import lru_cache

KIB, MIB = 2**10, 2**20
CHUNK_SIZE = 256 * KIB - 64
"""The store keeps a larger body in chunks, and reads them as the client takes them."""

EDITED_HOST, STILL_HOST = "edited.example", "still.example"
"""Two publishers. Nothing of the second is ever edited or purged."""

ANONYMOUS = "anonymous"
POLICIES = {
    "fresh": "max-age=3600",
    "brief": "max-age=1",
    "graceful": "max-age=1, stale-while-revalidate=600, stale-if-error=600",
    "no-cache": "no-cache",
    "no-store": "no-store",
}
_FIRST_MODIFIED = 1_700_000_000


@dataclass(frozen=True)
class Resource:
    path: str
    size: int
    host: str = EDITED_HOST
    framing: str = "length"
    """`length`, `chunked` or `close`."""
    policy: str = "fresh"
    credentials: str | None = None
    """What gets a user their own page: `authorization`, `cookie` or `connection`."""
    vary: str | None = None
    tag: str = "untagged"
    serves_ranges: bool = True
    delay: float = 0.0
    """Seconds that the origin spends on a response."""
    death_rate: float = 0.0


@dataclass(frozen=True)
class Page:
    """One edition of a resource, for one variant and one user."""

    resource: Resource
    edition: int
    variant: str = ""
    user: str = ANONYMOUS

    @property
    def etag(self):
        return f'"{self.resource.path}:{self.variant}:{self.user}:{self.edition}"'

    @property
    def last_modified(self):
        return formatdate(_FIRST_MODIFIED + 60 * self.edition, usegmt=True)

    @property
    def body(self):
        return _noise(self.etag, self.resource.size)

    @property
    def fields(self):
        resource = self.resource
        # Pages behind the other credentials look cacheable, and Tenure must know better.
        private = resource.credentials == "cookie" and self.user != ANONYMOUS
        return {
            "etag": self.etag,
            "last-modified": self.last_modified,
            "cache-control": "private" if private else POLICIES[resource.policy],
            "content-type": f"application/x-page; edition={self.edition}",
            "x-page": self.etag,
            "surrogate-key": resource.tag,
            **({"vary": resource.vary} if resource.vary else {}),
        }

    @classmethod
    def named(cls, resource, etag):
        """The page of this resource that has this ETag, or None."""
        with contextlib.suppress(ValueError):
            path, variant, user, edition = etag.strip('"').split(":")
            if path == resource.path:
                return cls(resource, int(edition), variant, user)
        return None


@lru_cache(maxsize=64)
def _noise(seed, size):
    return random.Random(seed).randbytes(size)


def resolve(span, size):
    """The first and last byte of `(first, last)`, `(first, None)` or `(None, count)`, if any."""
    first, last = span
    if first is None:
        first, last = max(0, size - last), None
    last = size - 1 if last is None else min(last, size - 1)
    return (first, last) if first <= last else None


@dataclass(frozen=True)
class Purge:
    """An acknowledged purge or POST. It covers every edition before `edition`."""

    kind: str
    edition: int
    node: int
    began: float
    acknowledged: float


@dataclass
class Disturbance:
    """A time in which something may fail.

    killed   a process of `node` was killed, so its transfers may break
    stopped  `node` takes no new requests, but must finish those that it has
    store    Redis is in trouble, so a purge may get 503
    cut off  `node` alone cannot reach Redis, so other nodes do not learn of its POSTs
    """

    kind: str
    node: int | None
    began: float
    ended: float = math.inf


@dataclass
class History:
    """Threads share it. A cause is always recorded before it can have an effect."""

    editions: Counter = field(default_factory=Counter)
    purges: dict = field(default_factory=lambda: defaultdict(list))
    disturbances: list = field(default_factory=list)
    deaths: dict = field(default_factory=dict)
    """The resource and time of each response that the origin broke off, by its serial number."""
    warm_since: float | None = None
    """Set while every object of the still publisher is known to be stored."""
    _editing: threading.Lock = field(default_factory=threading.Lock)

    def edit(self, resource):
        with self._editing:
            self.editions[resource] += 1
            return self.editions[resource]

    @contextlib.contextmanager
    def disturbed(self, kind, node=None):
        disturbance = Disturbance(kind, node, time.monotonic())
        self.disturbances.append(disturbance)
        try:
            yield
        finally:
            disturbance.ended = time.monotonic()

    def during(self, kind, node, began, ended):
        """The disturbances of this kind that touched this node between two times."""
        return [
            each
            for each in self.disturbances
            if each.kind == kind
            and each.node in (None, node)
            and each.began <= ended
            and began <= each.ended
        ]
