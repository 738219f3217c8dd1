"""The site's resources, and the fields and bytes of each of their pages."""

import random
import re
from dataclasses import dataclass, field
from email.utils import formatdate
from functools import lru_cache

from tests.system import codings

KIB, MIB = 2**10, 2**20
CHUNK_SIZE = 256 * KIB - 64
"""The store keeps a larger body in chunks, and reads them as the client takes them."""

EDITED_HOST, STILL_HOST = "edited.example", "still.example"
"""Two publishers. Nothing of the second is ever edited or purged."""

ANONYMOUS = "anonymous"
BINARY = "application/x-page"
POLICIES = {
    "fresh": "max-age=3600",
    "brief": "max-age=1",
    "graceful": "max-age=1, stale-while-revalidate=600, stale-if-error=600",
    "no-cache": "no-cache",
    "no-store": "no-store",
    "no-transform": "max-age=3600, no-transform",
}
_FIRST_MODIFIED = 1_700_000_000
_NAME = re.compile(r"(/[\w/]+):(\w*):(\w+):(\w*):(\d+)")
_SILENT_MARKUP = (b"", b'<esi:comment text="a"/>', b"<esi:remove><p>b</p></esi:remove>")


@dataclass(frozen=True)
class Resource:
    path: str
    size: int
    """It counts neither ESI markup nor fragments, and is the size before any coding."""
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
    media: str = BINARY
    coding: str = ""
    """The origin uses it for a request that accepts it."""
    always_coded: bool = False
    includes: tuple["Include", ...] = field(default=(), repr=False, hash=False)

    @property
    def own_tag(self):
        return "only" + self.path.replace("/", "-")

    @property
    def parts(self):
        """Itself, and every resource that may be assembled into it."""
        sources = [source for include in self.includes for source in include.sources]
        return [self, *(part for source in sources for part in source.parts)]


@dataclass(frozen=True)
class Include:
    sources: tuple[Resource, ...]
    """Its `src`, and perhaps an `alt`."""
    is_optional: bool = False

    @property
    def markup(self):
        named = zip(("src", "alt"), self.sources, strict=False)
        attributes = " ".join(f'{name}="{source.path}"' for name, source in named)
        onerror = ' onerror="continue"' if self.is_optional else ""
        return f"<esi:include {attributes}{onerror}/>".encode()


@dataclass(frozen=True)
class Page:
    """One edition of a resource, for one variant and one user."""

    resource: Resource
    edition: int
    variant: str = ""
    user: str = ANONYMOUS
    tracker: str = ""
    """The value of an analytics cookie or a campaign parameter, if the origin saw one."""
    coding: str = ""

    @property
    def name(self):
        return f"{self.resource.path}:{self.variant}:{self.user}:{self.tracker}:{self.edition}"

    @property
    def etag(self):
        return f'"{self.name}:{self.coding}"' if self.coding else f'"{self.name}"'

    @property
    def last_modified(self):
        return formatdate(_FIRST_MODIFIED + 60 * self.edition, usegmt=True)

    @property
    def body(self):
        """What the origin sends."""
        return _body(self)

    @property
    def texts(self):
        """What stands before, between and after its includes. Only the first begins with `[`."""
        return _texts(self)

    @property
    def cache_control(self):
        # Pages behind the other credentials look cacheable, and Tenure must know better.
        private = self.resource.credentials == "cookie" and self.user != ANONYMOUS
        if private:
            return "private, no-transform" if self.resource.policy == "no-transform" else "private"
        return POLICIES[self.resource.policy]

    @property
    def fields(self):
        resource = self.resource
        negotiates = resource.coding and not resource.always_coded
        vary = ", ".join(filter(None, (resource.vary, negotiates and "Accept-Encoding")))
        fields = {
            "etag": self.etag,
            "last-modified": self.last_modified,
            "cache-control": self.cache_control,
            "content-type": f"{resource.media}; edition={self.edition}",
            "content-encoding": self.coding,
            "x-page": self.name,
            "surrogate-key": f"{resource.tag} {resource.own_tag}",
            "cache-groups": f'"{resource.tag}", "{resource.own_tag}"',
            "vary": vary,
        }
        return {name: value for name, value in fields.items() if value}

    @classmethod
    def named(cls, resource, text):
        """The page of this resource whose name is in the text, or None. It has no coding."""
        if (found := _NAME.search(text)) and found[1] == resource.path:
            return cls(resource, int(found[5]), *found.group(2, 3, 4))
        return None


@lru_cache(maxsize=96)
def _body(page):
    resource, chance = page.resource, random.Random(page.name)
    if resource.media == BINARY:
        return codings.encode(page.coding, chance.randbytes(resource.size))
    body, *texts = page.texts
    for include, text in zip(resource.includes, texts, strict=True):
        markup = chance.choice((b"%b", b"<!--esi%b-->")) % include.markup
        body += chance.choice(_SILENT_MARKUP) + markup + text
    return codings.encode(page.coding, body)


@lru_cache(maxsize=64)
def _texts(page):
    size, chance = page.resource.size, random.Random(page.name)
    label = f"[{page.name}]".encode()
    text = (label + chance.randbytes(size // 2).hex().encode())[:size]
    count = len(page.resource.includes)
    cuts = sorted(chance.sample(range(len(label), size), count))
    return [text[start:end] for start, end in zip([0, *cuts], [*cuts, size], strict=True)]


def resolve(span, size):
    """The first and last byte of `(first, last)`, `(first, None)` or `(None, count)`, if any."""
    first, last = span
    if first is None:
        first, last = max(0, size - last), None
    last = size - 1 if last is None else min(last, size - 1)
    return (first, last) if first <= last else None
