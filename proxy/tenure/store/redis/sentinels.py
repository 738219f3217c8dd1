"""Asks the Sentinels which server is the primary.

In a planned failover the old primary goes on taking writes for about ten seconds, and then drops
them. Only the Sentinels know of that, and at first only the one that leads the failover. So all are
asked, including those that the settings do not name, and the highest config epoch wins.
"""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass

from tenure.store.batching import Batcher
from tenure.store.errors import ReplyError
from tenure.store.redis.dialing import ConnectOptions, Endpoint, ServerChangedError, as_map
from tenure.store.redis.pool import FAILURES, ServerPool, open_pool
from tenure.store.redis.resolving import RedisResolver
from tenure.store.scripts import Command

# After these states of a failover, a Sentinel gives the promoted replica's address.
_PROMOTING = (b"send_slaveof_noone", b"wait_promotion")
# Once one Sentinel has answered, the others get this long.
_STRAGGLER_WAIT = 0.25
_CALLERS_IN_A_ROUND = 100_000


@dataclass(frozen=True)
class _View:
    primary: Endpoint
    epoch: int
    promoting: bool


class _Sentinel:
    def __init__(self, node: Endpoint, id: bytes | None = None) -> None:
        self.node = node
        self.id = id
        self.view: _View | None = None
        self.failure: Exception | None = None
        self.pool: ServerPool | None = None
        self.asking: asyncio.Task[None] | None = None

    def close(self) -> None:
        if self.pool is not None:
            self.pool.close()
        self.pool = self.view = None


class Sentinels:
    def __init__(
        self, access: ConnectOptions, resolver: RedisResolver, nodes: Sequence[Endpoint], group: str
    ) -> None:
        self._access = access
        self._resolver = resolver
        self._group = group
        self._named = [_Sentinel(node) for node in nodes]
        self._discovered: list[_Sentinel] = []
        self._rounds: Batcher[None, None] = Batcher(self._ask_all, _CALLERS_IN_A_ROUND)

    async def find_primary(self, access: ConnectOptions) -> Endpoint:
        """New connections use `access` from now on, since certificates may have been renewed."""
        self._access = access
        await self._rounds.submit(None)
        while not self._best_views() and (asking := self._asking()):
            await asyncio.wait(asking, return_when=asyncio.FIRST_COMPLETED)
        if await self._discover():
            await self._rounds.submit(None)
        if not (views := self._best_views()):
            failures = dict.fromkeys(str(each.failure) for each in self._named)
            raise ConnectionError(f"no Sentinel names a primary ({'; '.join(failures)})")
        self._check(views[0].primary)
        return views[0].primary

    async def confirm(self, primary: Endpoint) -> None:
        """Raise if the Sentinels are replacing `primary`. If none answers, nothing is raised."""
        await self._rounds.submit(None)
        self._check(primary)

    def close(self) -> None:
        self._dismiss(self._named + self._discovered)
        self._named, self._discovered = [], []

    def _check(self, primary: Endpoint) -> None:
        views = self._best_views()
        if any(view.promoting for view in views):
            raise ServerChangedError("the Sentinels are promoting a replica")
        if views and all(view.primary != primary for view in views):
            raise ServerChangedError("the Sentinels name another primary")

    def _best_views(self) -> list[_View]:
        views = [each.view for each in self._named + self._discovered if each.view]
        newest = max((view.epoch for view in views), default=0)
        return [view for view in views if view.epoch == newest]

    def _asking(self) -> list[asyncio.Task[None]]:
        return [each.asking for each in self._named + self._discovered if each.asking]

    async def _ask_all(self, callers: list[None]) -> list[None]:
        """Ask every Sentinel. One that failed or was late last time is not waited for."""
        awaited: dict[asyncio.Task[None], _Sentinel] = {}
        for sentinel in self._named + self._discovered:
            if sentinel.asking is None:
                sentinel.asking = asyncio.create_task(self._ask(sentinel))
                if sentinel.failure is None:
                    awaited[sentinel.asking] = sentinel
        pending = set(awaited)
        while pending and not any(task.done() and each.view for task, each in awaited.items()):
            _, pending = await asyncio.wait(pending, return_when=asyncio.FIRST_COMPLETED)
        if pending:
            await asyncio.wait(pending, timeout=_STRAGGLER_WAIT)
        return callers

    async def _ask(self, sentinel: _Sentinel) -> None:
        try:
            sentinel.view, sentinel.failure = await self._read_view(sentinel), None
        except FAILURES as error:
            sentinel.failure = error
            sentinel.close()
        finally:
            sentinel.asking = None

    async def _read_view(self, sentinel: _Sentinel) -> _View:
        if sentinel.pool is None:
            sentinel.pool = await open_pool(self._access, self._resolver, sentinel.node)
        commands: list[Command] = [
            ("SENTINEL", "MYID"),
            ("SENTINEL", "MASTER", self._group),
            ("SENTINEL", "GET-MASTER-ADDR-BY-NAME", self._group),
        ]
        id, state, address = await sentinel.pool.send(commands)
        for reply in (state, address):
            if isinstance(reply, ReplyError):
                raise reply
        if sentinel in self._named:
            sentinel.id = id if isinstance(id, bytes) else None
        elif id != sentinel.id:
            raise ConnectionError("another Sentinel has taken its address")
        facts = as_map(state)
        promoting = facts.get(b"failover-state") in _PROMOTING
        return _View((address[0].decode(), int(address[1])), int(facts[b"config-epoch"]), promoting)

    async def _discover(self) -> bool:
        """Learn of the other Sentinels from a named one. Returns whether any is new."""
        pool = next((each.pool for each in self._named if each.pool and not each.asking), None)
        try:
            (peers,) = await pool.send([("SENTINEL", "SENTINELS", self._group)]) if pool else [None]
        except FAILURES:
            return False
        if not isinstance(peers, list):
            return False
        known = {(each.node, each.id): each for each in self._discovered}
        current, new = [], False
        for peer in map(as_map, peers):
            node, id = (peer[b"ip"].decode(), int(peer[b"port"])), peer[b"runid"]
            if all(node != each.node and id != each.id for each in self._named):
                new |= (node, id) not in known
                current.append(known.pop((node, id), _Sentinel(node, id)))
        self._dismiss(list(known.values()))
        self._discovered = current
        return new

    @staticmethod
    def _dismiss(sentinels: list[_Sentinel]) -> None:
        for sentinel in sentinels:
            if sentinel.asking is not None:
                sentinel.asking.cancel()
            sentinel.close()
