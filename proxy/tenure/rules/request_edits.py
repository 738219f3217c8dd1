"""Sets and removes request fields, as a publisher's config asks.

The origin sees the same value of such a field for every client. So the cache must not see the
client's own value either: Vary would store a copy for each value, and a credential that the origin
never got would count as one that it had checked.
"""

from collections.abc import Iterable
from dataclasses import replace

from tenure.rules.forwarding import folded
from tenure.rules.messages import Fields, Request, index_fields


class RequestEdits:
    def __init__(self, added: Fields, removed: Iterable[bytes]) -> None:
        self.added = added
        self._replaced = frozenset(map(folded, [*removed, *(name for name, _ in added)]))
        # Whatever the origin is told, the client must get a coding that it can read.
        self._hidden = self._replaced - {b"accept-encoding"}

    def replaces(self, name: bytes) -> bool:
        return name in self._replaced

    def for_cache(self, request: Request) -> Request:
        """Return the request without the client's values of the fields that are set or removed."""
        fields = [field for field in request.fields if folded(field[0]) not in self._hidden]
        if len(fields) == len(request.fields):
            return request
        return replace(request, fields=fields, headers=index_fields(fields))

    def for_origin(self, method: bytes, fields: Fields) -> Fields:
        """`fields` includes those that the proxy writes itself, which can be changed too."""
        kept = [field for field in fields if folded(field[0]) not in self._replaced]
        # The answer to TRACE repeats the request, and a value may be a secret.
        return kept if method == b"TRACE" else kept + self.added
