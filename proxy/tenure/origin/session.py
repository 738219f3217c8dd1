"""The origin connections of a client that has logged in by NTLM or Negotiate (RFC 4559).

These schemes authenticate a connection, and its later requests carry no credentials. So such a
connection belongs to one client connection, is in no pool, and closes with its client's.
"""

from tenure.config.origin import OriginUrl
from tenure.origin.connection import OriginConnection


class Session:
    """Holds at most one idle connection for each publisher. `Request.session` refers to it."""

    def __init__(self, client: str) -> None:
        self.client = client
        self._idle: dict[str, tuple[OriginUrl, OriginConnection]] = {}
        self._closed = False

    def origin_of(self, publisher: str) -> OriginUrl | None:
        """Return the origin that this client logged in to, if that connection is still open."""
        kept = self._idle.get(publisher)
        return kept[0] if kept is not None and kept[1].open else None

    def take(self, publisher: str, origin: OriginUrl) -> OriginConnection | None:
        return self._idle.pop(publisher)[1] if self.origin_of(publisher) == origin else None

    def keep(self, publisher: str, origin: OriginUrl, connection: OriginConnection) -> None:
        if (earlier := self._idle.get(publisher)) is not None:
            earlier[1].abort()
        self._idle[publisher] = origin, connection
        if self._closed:
            self.close()

    def close(self) -> None:
        self._closed = True
        while self._idle:
            _, (_, connection) = self._idle.popitem()
            connection.close()
