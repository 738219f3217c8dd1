"""Stored objects and their ids, as the store's callers see them."""

import base64
import hashlib
import os
from dataclasses import dataclass, field

from tenure.rules.memo import bounded_memo
from tenure.rules.messages import Response

CHUNK_SIZE = 256 * 1024 - 64
"""A chunk is just under an allocator size class, so Redis's string header needs no extra page."""
LARGEST_INLINE = CHUNK_SIZE
"""A body up to this size is kept in its object's record, so the lookup returns it."""
URL_ID_LENGTH = 20
"""A variant's id begins with this many bytes, which are the id of its URL."""
LABEL_LENGTH = 12
"""The length of the digest that stands for a tag, a URL or a publisher in a purge."""


def digest(data: bytes, size: int) -> bytes:
    return base64.urlsafe_b64encode(hashlib.blake2b(data, digest_size=size).digest())


@bounded_memo(entries=1024, longest=1024)
def url_id(publisher: str, scheme: bytes, url: bytes) -> bytes:
    """Return the id under which a URL's object, or its list of variants, is stored."""
    return digest(b"%b\n%b\n%b" % (publisher.encode(), scheme, url), 15)


def variant_id(parent: bytes, variant: bytes) -> bytes:
    return parent + digest(variant, 9)


def new_version() -> bytes:
    return base64.urlsafe_b64encode(os.urandom(6))


@dataclass(slots=True)
class StoredObject:
    publisher: str
    class_name: str
    scheme: bytes
    url: bytes
    """The host and target after the cache-key rules. URL and prefix purges match against it."""
    variant: bytes
    """The name of this variant, which the store treats as opaque. It is empty without Vary."""
    response: Response
    request_time: float
    response_time: float
    length: int
    """The length of the whole body."""
    body: bytes = b""
    """The body, if it is in memory. Otherwise it is read through the `BodyStore`."""
    checksums: tuple[int, ...] = ()
    """The CRC-32 of each chunk of a large body. They are filled in when it is stored."""
    tags: tuple[bytes, ...] = ()
    fetch_seconds: float = 0.0
    """The time that the origin took to send it."""
    version: bytes = field(default_factory=new_version)
    """Identifies the body. A revalidated object keeps its version, and so keeps its chunks."""
    soft_purged: bool = False
    stamp: bytes = field(default=b"", compare=False)
    """The first bytes of the record that it was read from. They change whenever the record does."""
    sequence: int = field(default=0, compare=False)
    """The sequence number of its last fetch or revalidation. Earlier releases wrote none."""
    suspect: bool = field(default=False, compare=False)
    """Redis may have lost a purge of it, so it may not be served until it is revalidated."""
    esi: bytes = field(default=b"", compare=False)
    """Where the body's ESI tags are, which the store treats as opaque. Empty if not parsed."""
    id: bytes = field(init=False)

    def __post_init__(self) -> None:
        self.id = url_id(self.publisher, self.scheme, self.url)
        if self.variant:
            self.id = variant_id(self.id, self.variant)

    @property
    def inline(self) -> bool:
        return self.length <= LARGEST_INLINE

    @property
    def in_memory(self) -> bool:
        """Whether `body` is the whole body. The hot tier fills it in for a large one."""
        return len(self.body) == self.length


@dataclass(frozen=True, slots=True)
class Variants:
    """The `variant` of each object stored for a URL, newest first."""

    names: tuple[bytes, ...]
