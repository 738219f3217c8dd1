"""Finds the publisher that a request belongs to.

The most exact host wins, then the longest path prefix. A host whose routes all miss the path
falls through to the wildcards that cover it.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from urllib.parse import unquote_to_bytes

ANY_HOST = b"*"
_REMEMBERED_HOSTS = 1024


@dataclass(frozen=True, slots=True)
class Route:
    host: bytes
    """A lower-case name with no port, `*.` and a domain, or `*`."""
    prefix: bytes
    """A normalised path. It matches whole segments: `/api` takes `/api/x`, but not `/apiary`."""
    publisher: str


def normalise_path(target: bytes) -> bytes:
    """Return the path as an origin is likely to read it, so that no spelling avoids a rule."""
    path = target.partition(b"?")[0].partition(b"#")[0]
    if not (b"%" in path or b"/." in path or b"//" in path or b"\\" in path):
        return path
    *folders, last = unquote_to_bytes(path).replace(b"\\", b"/").split(b"/")
    if last in (b".", b".."):
        folders, last = [*folders, last], b""
    kept: list[bytes] = []
    for folder in folders:
        if folder == b"..":
            del kept[-1:]
        elif folder not in (b"", b"."):
            kept.append(folder)
    return b"/" + b"/".join([*kept, last])


def host_name(authority: bytes) -> bytes:
    """The authority in lower case, without its port or a final dot."""
    name, colon, port = authority.lower().rpartition(b":")
    if not colon or port.endswith(b"]"):
        name = authority.lower()
    return name.removesuffix(b".")


class Router:
    def __init__(self, routes: Iterable[Route]) -> None:
        self._by_host: dict[bytes, list[tuple[bytes, str]]] = {}
        for route in sorted(routes, key=lambda route: -len(route.prefix.rstrip(b"/"))):
            folder = route.prefix.rstrip(b"/") + b"/"
            self._by_host.setdefault(route.host, []).append((folder, route.publisher))
        self._most_labels = max((host.count(b".") for host in self._by_host), default=0)
        self._candidates = lru_cache(_REMEMBERED_HOSTS)(self._find_candidates)

    def route(self, host: bytes, target: bytes) -> str | None:
        for folder, publisher in self._candidates(host):
            if folder == b"/" or (normalise_path(target) + b"/").startswith(folder):
                return publisher
        return None

    def publishers_under(self, host: bytes, prefix: bytes) -> list[str]:
        """Every publisher that may hold a URL of this host whose target starts with `prefix`."""
        path = normalise_path(prefix)
        found = [
            publisher for folder, publisher in self._candidates(host) if folder.startswith(path)
        ]
        # The prefix may end inside a segment, whose longer forms belong to the folder above.
        for start in (path, path[: path.rfind(b"/") + 1]):
            if owner := self.route(host, start):
                found.append(owner)
        return list(dict.fromkeys(found))

    def is_named(self, host: bytes) -> bool:
        """Whether a publisher lists this host, other than by `*`."""
        return any(self._named(host))

    def _find_candidates(self, host: bytes) -> list[tuple[bytes, str]]:
        return [*self._named(host), *self._by_host.get(ANY_HOST, ())]

    def _named(self, host: bytes) -> Iterator[tuple[bytes, str]]:
        name = host_name(host)
        yield from self._by_host.get(name, ())
        # The splits are limited to what the longest wildcard needs, as a host may have many dots.
        labels = name.rsplit(b".", self._most_labels)
        for start in range(1, len(labels)):
            yield from self._by_host.get(b"*." + b".".join(labels[start:]), ())
