"""Applies the purges of this node's other workers, and runs those that they had to postpone."""

from time import monotonic

from tenure.store.fleet.membership import LEASE, CheckIn, Membership
from tenure.store.purging.missed import MissedPurges
from tenure.store.purging.recovery import Recovery
from tenure.store.purging.sibling_log import Progress, SiblingLog


class SiblingPurges:
    """Without a log this worker is the only one on its node, and there is nothing to do."""

    def __init__(
        self,
        log: SiblingLog | None,
        membership: Membership,
        missed: MissedPurges,
        recovery: Recovery,
    ) -> None:
        self._log = log
        self._membership = membership
        self._missed = missed
        self._recovery = recovery
        self._journals_due = True
        """A sibling may have postponed purges that this worker could not run for it."""

    def read(self, *, can_run: bool) -> None:
        """Pass the siblings' purges to the listeners. `can_run` says that Redis takes purges."""
        if self._log is None:
            return
        in_touch = monotonic() < self._membership.in_touch_until
        for purge, progress in self._log.read():
            if not (in_touch and progress is Progress.ANNOUNCED):
                self._membership.tell_listeners(purge)
            if progress is Progress.POSTPONED:
                if purge is not None and can_run:
                    self._missed.add(purge).cancel()
                else:
                    self._journals_due = True

    async def catch_up(self, check_in: CheckIn) -> None:
        """Run the purges that siblings have postponed, as they may be alone in their outage.

        Call this while Redis takes purges, and before the lease is renewed.
        """
        if self._log is None:
            return
        self._log.publish_lease(check_in.sent + LEASE)
        self.read(can_run=True)
        if self._journals_due:
            self._journals_due = False
            await self._recovery.adopt_living_journals()
        await self._missed.replay()
