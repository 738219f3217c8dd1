"""One tick: exchange news with the fleet and, if this worker holds the lease, step α."""

from collections.abc import Mapping
from time import monotonic

from tenure.control.controller import BATCH
from tenure.control.observations import Observations, Occupancy
from tenure.manager.eviction import Room
from tenure.manager.state import Desk, useful_part
from tenure.store.lines import Line, Rebooked
from tenure.store.scan import Scan
from tenure.store.sweeper import Sweeper

_AUDIT_STEP = 100
# Or a small cache would be checked from end to end several times a second.
_AUDIT_REST = 3.0
_REBOOK_STEP = 64
# Requests come first. They make a batch take longer, so repricing slows down when they are many.
_REPRICING_SHARE = 0.08
_LONGEST_REST = 0.75
# Of the time that an object has left. Its next hit, or the next sweep, will move it again anyway.
_NEGLIGIBLE_MOVE = 0.05


class Steering:
    def __init__(self, desk: Desk, room: Room) -> None:
        self.occupancy: Mapping[str, Occupancy] = {}
        """By publisher, as of the leader's last tick."""
        self._desk = desk
        self._room = room
        self._sweeper: Sweeper | None = None
        self._repricing = Scan(desk.ledger.shards)
        self._audit = Scan(desk.ledger.shards)
        self._audit_step = _AUDIT_STEP
        self._rest_until = self._audit_due = 0.0

    @property
    def leads(self) -> bool:
        return self._sweeper is not None

    def stand_down(self) -> None:
        self._sweeper = None

    async def tick(self, thorough: bool) -> None:
        desk = self._desk
        seen = desk.take_observations()
        briefing = await desk.store.leadership.report(seen.to_bytes() if seen else b"")
        if briefing.state is not None:
            desk.controller.adopt(briefing.state)
        if briefing.occupancy is not None:
            self.occupancy = briefing.occupancy
        # Another's state means that another has swept meanwhile, even if we lead again now.
        if briefing.state is not None or not briefing.leads:
            self.stand_down()
        if briefing.leads:
            for packed in briefing.observations:
                seen.merge(Observations.from_bytes(packed))
            await self._lead(seen, thorough)
        desk.ledger.shards.history_limit = desk.controller.history_limit

    async def _lead(self, seen: Observations, thorough: bool) -> None:
        desk = self._desk
        sweeper = self._sweeper = self._sweeper or Sweeper(desk.ledger.shards)
        for line in await sweeper.sweep(thorough=thorough):
            desk.note_expiry(line, line.deadline)
        self.occupancy = sweeper.occupancy
        seen.merge(desk.take_observations())
        desk.controller.step(seen, self.occupancy, desk.now())
        if not desk.controller.wants_batch:
            if thorough or monotonic() >= self._audit_due:
                await self._find_lost_objects()
        elif (began := monotonic()) >= self._rest_until or thorough:
            await self._reprice()
            self._rest_until = began + min((monotonic() - began) / _REPRICING_SHARE, _LONGEST_REST)
        await desk.store.leadership.publish(desk.controller.to_bytes(), sweeper.occupancy)
        if sum(map(desk.space, self.occupancy.values())) > desk.controller.plan.capacity:
            await self._trim()

    async def _reprice(self) -> None:
        desk = self._desk
        stretch = await self._repricing.advance(BATCH, described=True)
        desk.metrics.lost_objects.inc(stretch.lost)
        lines: dict[object, Line] = {line.id: line for line in stretch.lines}
        entries = [desk.entry(line) for line in lines.values()]
        changes, now = [], desk.now()
        for entry in desk.controller.reprice(entries, now, last=stretch.ends_round):
            line = lines[entry.key]
            deadline = useful_part(entry.deadline, line.terms)
            if abs(deadline - line.deadline) > _NEGLIGIBLE_MOVE * max(line.deadline - now, 0.0):
                changes.append((line, line.history, deadline))
        for start in range(0, len(changes), _REBOOK_STEP):
            step = changes[start : start + _REBOOK_STEP]
            for (line, _, deadline), outcome in zip(
                step, await desk.ledger.rebook(step), strict=True
            ):
                if outcome is Rebooked.EXPIRED:
                    desk.note_expiry(line, deadline)

    async def _find_lost_objects(self) -> None:
        stretch = await self._audit.advance(self._audit_step, described=False)
        self._desk.metrics.lost_objects.inc(stretch.lost)
        # Where Redis has evicted one object it has evicted more, so hurry while we find any.
        self._audit_step = BATCH if stretch.lost else _AUDIT_STEP
        if stretch.ends_round and not stretch.lost:
            self._audit_due = monotonic() + _AUDIT_REST

    async def _trim(self) -> None:
        """After a cut in capacity, or when several workers took the last space at once."""
        desk = self._desk
        _, occupancy = await desk.ledger.read([])
        excess = desk.space(occupancy) - desk.controller.plan.capacity
        if excess > 0:
            self._room.forget()
            await self._room.evict(excess, ())
