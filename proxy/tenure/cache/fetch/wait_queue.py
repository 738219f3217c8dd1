"""The requests that wait for one shared fetch."""

import asyncio
import math
from collections.abc import Callable
from typing import Protocol

from tenure.cache.fetch.outcomes import Failed, FetchOutcome, Received, Refused
from tenure.cache.fetch.spool import Spool
from tenure.cache.request.context import RequestContext
from tenure.cache.signals import Signal
from tenure.store.objects import StoredObject

_SHORTEST_WATCH = 0.005


def has_failed(outcome: FetchOutcome | None) -> bool:
    match outcome:
        case Received():
            return outcome.copy.spool is not None and outcome.copy.spool.broken
        case Refused():
            return outcome.reply.response.status >= 500
    return isinstance(outcome, Failed)


class QueuedFetch(Protocol):
    """A fetch whose outcome goes to a queue."""

    defers: bool
    """It will wait for another worker's fetch rather than ask the origin, or may do so."""

    def drop_if_unwanted(self) -> None: ...


class WaitQueue:
    """Requests that wait for one head. If it is late, one of them begins a second fetch.

    One timer serves them all, so the cost of a waiter does not depend on how many there are.
    """

    def __init__(self, context: RequestContext) -> None:
        self.hint_key = context.hint_key
        """This is the key of the request that began it."""
        self.outcome: FetchOutcome | None = None
        """It comes from whichever of its fetches answers first."""
        self.waiting: set[RequestContext] = set()
        self.fetches: list[QueuedFetch] = []
        """The oldest is first."""
        self.size = 0
        """This many requests were waiting when the outcome came."""
        self.retry: WaitQueue | None = None
        """If it has failed, this is the queue in which its waiters tried again."""
        self.clock = context.publisher.resources.clock
        self._timeout = context.policy.shared_fetch_timeout
        self._late_at = self.clock.now() + self._timeout
        self._next_fetch_at = math.inf
        self._with_stale, self._without = Signal(), Signal()
        self._watching = False
        self._pinned: Spool | None = None
        self._stale_body = b""

    @property
    def fetching_here(self) -> bool:
        """This is False while it only waits for another worker."""
        return not all(fetch.defers for fetch in self.fetches)

    def add_fetch(self, fetch: QueuedFetch) -> None:
        # Until this one is sent, another would only stand behind it in the origin's queue.
        self._next_fetch_at = math.inf
        self.fetches.append(fetch)

    def remove_fetch(self, fetch: QueuedFetch) -> None:
        if fetch in self.fetches:
            self.fetches.remove(fetch)
        if self.fetching_here and self._next_fetch_at == math.inf:
            self.note_sent()

    def is_first(self, fetch: QueuedFetch) -> bool:
        """Whether no older fetch may still bring an answer from the origin."""
        return next((each for each in self.fetches if not each.defers), fetch) is fetch

    def share_body(self, stale: StoredObject) -> None:
        """Each waiter's lookup brought its own copy of the body, and one is enough for all."""
        if stale.body == self._stale_body:
            stale.body = self._stale_body
        elif stale.inline:
            self._stale_body = stale.body

    def note_retry(self, queue: "WaitQueue") -> None:
        self.retry = queue

    def note_sent(self) -> None:
        self._next_fetch_at = self.clock.now() + self._timeout

    async def wait(self, context: RequestContext, has_stale: Callable[[], bool]) -> None:
        """Wait for the outcome, or until this request is to take its stale copy or fetch again."""
        self.waiting.add(context)
        try:
            while self.outcome is None:
                now, stale = self.clock.now(), has_stale()
                if now >= (self._late_at if stale else self._next_fetch_at):
                    return
                if not self._watching:
                    self._watch_later()
                await (self._with_stale if stale else self._without).wait()
        except asyncio.CancelledError:
            self._leave(context)
            for fetch in list(self.fetches):
                fetch.drop_if_unwanted()
            raise
        finally:
            self._leave(context)

    def settle(self, outcome: FetchOutcome) -> None:
        self.outcome, self.size = outcome, len(self.waiting)
        if not self.waiting:
            return
        if isinstance(outcome, Received) and (filling := outcome.copy.filling):
            # They are counted here, as a small body reaches the manager before the waiters wake.
            filling.count_requests(sum(map(outcome.copy.may_be_shared_with, self.waiting)))
            if filling.spool is not None:
                self._pinned = filling.spool
                self._pinned.pin()
        self._with_stale.notify_all()
        self._without.notify_all()

    def _leave(self, context: RequestContext) -> None:
        self.waiting.discard(context)
        if self._pinned is not None and not self.waiting:
            self.clock.loop.call_soon(self._pinned.unpin)  # The last waiter joins it in this turn.
            self._pinned = None

    def _watch_later(self) -> None:
        self._watching = True
        self.clock.loop.call_later(max(self._timeout / 20, _SHORTEST_WATCH), self._watch)

    def _watch(self) -> None:
        self._watching = False
        if self.outcome is not None or not self.waiting:
            return
        now = self.clock.now()
        if now >= self._late_at:
            self._with_stale.notify_all()
        if now >= self._next_fetch_at:
            self._without.notify_one()
        self._watch_later()
