"""The steps that a worker takes before it reads from Redis, so that no purge is undone.

1. If Redis is another server than before, the fences are raised.
2. The purges that Redis missed are done: this worker's, and those in abandoned journals.
3. Every other worker on the roster must check in, which it does only after its own steps 1 and 2.
   One that stays away may have taken purges with it. Its journal tells, if it is on this node.
   Otherwise the fences are raised.

A worker that stops checking in while Redis is up is handled in the same way, but later.
"""

import asyncio
from collections.abc import Collection
from time import monotonic

from tenure.store.fleet.membership import CheckIn, Membership
from tenure.store.purging.fencing import Fences
from tenure.store.purging.journal import Journal, JournalContents
from tenure.store.purging.missed import MissedPurges

ROSTER_WAIT_SECONDS = 3.0
SILENCE_SECONDS = 30.0
"""A worker counts as lost after this long.

A node that restarts sooner finds its own journals, so nothing has to be revalidated.
"""

_ROSTER_POLL_INTERVAL = 0.05


class Recovery:
    def __init__(
        self, membership: Membership, fences: Fences, journal: Journal, missed: MissedPurges
    ) -> None:
        self._membership = membership
        self._fences = fences
        self._journal = journal
        self._missed = missed

    async def check_server(self) -> None:
        """Raise the fences if Redis is another server than before (step 1)."""
        if await self._fences.check_servers():
            await self._membership.announce(None, wait=False)

    async def replay(self) -> None:
        """Run the purges that Redis has missed (step 2)."""
        await self._adopt(await self._journal.read_others())

    async def adopt_living_journals(self) -> None:
        """Take on the purges that this node's other workers still owe Redis. The caller replays."""
        for contents in (await self._journal.read_others(living=None)).values():
            self._take_on(contents)

    async def wait_for_roster(self, at_least: float) -> CheckIn:
        """Wait `at_least` seconds for other workers (step 3). Returns the latest check-in."""
        membership, began = self._membership, monotonic()
        check_in = await membership.check_in()
        absent = await membership.read_roster()
        while monotonic() - began < (ROSTER_WAIT_SECONDS if absent else at_least):
            await asyncio.sleep(_ROSTER_POLL_INTERVAL)
            check_in = await membership.check_in()
            marks = await membership.read_roster()
            absent = {worker: mark for worker, mark in absent.items() if marks.get(worker) == mark}
        await self._missed.check_others()
        await self._account_for(absent, absent)
        return check_in

    async def notice_silence(self, check_in: CheckIn) -> None:
        overdue = check_in.overdue
        await self._account_for(overdue, [w for w in overdue if overdue[w] >= SILENCE_SECONDS])

    async def refresh_fences(self) -> None:
        if await self._fences.refresh():
            await self._membership.announce(None, wait=False)

    async def distrust(self, cause: str, why: str) -> None:
        await self._fences.raise_all(cause, why)
        await self._membership.announce(None, wait=False)

    async def _account_for(self, absent: Collection[bytes], given_up: Collection[bytes]) -> None:
        if not absent:
            return
        journals = await self._journal.read_others(living=frozenset(absent))
        await self._adopt(journals)
        # Another worker may have read an absent worker's journal first, and signed it off.
        roster = await self._membership.read_roster()
        await self._give_up_on([worker for worker in given_up if worker in roster])

    async def _adopt(self, journals: dict[bytes, JournalContents]) -> None:
        for contents in journals.values():
            self._take_on(contents)
        await self._missed.replay()
        await self._give_up_on([worker for worker, each in journals.items() if each.purges is None])
        await self._membership.sign_off(list(journals))
        await self._journal.remove([worker for worker, each in journals.items() if each.abandoned])

    def _take_on(self, contents: JournalContents) -> None:
        for purge in contents.purges or ():
            self._membership.tell_listeners(purge)
            self._missed.add(purge).cancel()

    async def _give_up_on(self, workers: list[bytes]) -> None:
        if workers:
            why = "A worker has gone without signing off, and may have taken invalidations with it"
            await self.distrust("worker_lost", why)
            await self._membership.sign_off(workers)
