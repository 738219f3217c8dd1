"""Answers from copies, and keeps them true to the store.

A copy is made from a lookup, but is served only once Redis has confirmed it: each time its hits are
recorded, we ask whether the very same record is still there, and for how long. A purge before that
question shows in the answer, and one after it reaches `HotIndex.on_purge`, so no race is left.

What other workers do without a purge (replace, evict, shorten a timer) shows only in the next
answer. That is why a confirmation runs out after `LEASE`. A lookup that finds the same record
renews one that has run out, so that a burst after a pause does not wait for the next question.

While Redis is unavailable nothing can be confirmed. Where the store allows it, copies that had been
confirmed are still served, and responses that it could not take become copies at once. All of them
are dropped when Redis returns.
"""

import asyncio
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from time import monotonic

from tenure.cache.copies import Copy
from tenure.cache.deliver.delivery import plain_hit
from tenure.cache.exchange import ReusedResponse, WholeResponse
from tenure.cache.hot.entry import HotEntry, HotUrl, LargeBodies, MemoisedResponse, RequestKind
from tenure.cache.hot.index import HotIndex
from tenure.cache.prepared import prepare
from tenure.cache.request.context import Publisher, RequestContext
from tenure.manager.manager import Manager
from tenure.metrics.declarations import Metrics
from tenure.rules import cache_status
from tenure.rules.cleaning import cleaned, with_own_capability
from tenure.rules.directives import RequestDirectives, request_directives
from tenure.rules.freshness import Use
from tenure.rules.key import key_target
from tenure.rules.messages import Request
from tenure.rules.redirects import REDIRECTS
from tenure.rules.results import Result
from tenure.rules.storing import has_bypass_query, reason_to_bypass
from tenure.store.errors import BodyLostError, StoreUnavailableError
from tenure.store.objects import LARGEST_INLINE, StoredObject
from tenure.store.store import Store

LEASE = 2.0

_FRESH, _HIT = Use.FRESH, Result.HIT
_LOADS_AT_ONCE = 8


class HotTier:
    def __init__(
        self,
        store: Store,
        manager: Manager,
        metrics: Metrics,
        now: Callable[[], float],
        spawn: Callable[..., object],
    ) -> None:
        self.index = HotIndex(metrics.hot_tier_bytes.labels())
        self.large_bodies = LargeBodies()
        self._store = store
        self._membership = store.membership
        self._manager = manager
        self._note_request = manager.note_request
        self._now = now
        self._spawn = spawn
        self._publishers: Mapping[str, Publisher] = {}
        self._purge_paths: tuple[bytes, ...] = ()
        self._loads = asyncio.Semaphore(_LOADS_AT_ONCE)
        store.on_purge(self.index.on_purge)
        manager.hits.after_recording = self._confirm
        manager.state.on_departure = self.index.drop

    def reconfigure(
        self, budget: int, publishers: Mapping[str, Publisher], purge_paths: tuple[bytes, ...]
    ) -> None:
        """A GET under `purge_paths` may be a purge, so no copy may answer it."""
        self._purge_paths = purge_paths
        self.index.reset(budget)
        self._publishers = publishers

    def answer(self, request: Request, large: bool) -> WholeResponse | None:
        """Returns a plain hit."""
        found = self.index.urls.get((request.scheme, request.host + request.target))
        if found is None and (found := self._without_query(request)) is None:
            return None
        kind, now = found.kind_of(request), self._now()
        memoised = None if kind is None else found.responses.get(kind)
        if (
            memoised is None
            or not memoised.since <= now < memoised.until
            or not memoised.hot.is_leased(self._membership, monotonic())
        ):
            return self._answer_by_the_rules(request, found, kind, large, now)
        response = memoised.response
        if not large and len(response.body) > LARGEST_INLINE:
            return None
        self._note_request(memoised.hot.copy.stored)
        return response

    def fresh_copy(self, request: Request) -> Copy | None:
        """Returns the copy that `answer` would use for an ESI fragment. It counts nothing."""
        found = self.index.urls.get((request.scheme, request.host + request.target))
        hot = None if found is None else self._fresh_as_sent(request, found, self._now())
        return None if hot is None else hot.copy

    def holds(self, copy: Copy) -> bool:
        hot = self.index.by_id.get(copy.stored.id)
        return hot is not None and hot.copy is copy

    def add_weight(self, copy: Copy, amount: int) -> None:
        """Count what a body filter has made from a copy, or with a negative amount has let go."""
        if self.holds(copy):
            self.index.add_weight(copy.stored.id, amount)

    def find(self, context: RequestContext) -> Copy | None:
        """Spares a lookup for what `answer` leaves: ranges, and other spellings of a URL."""
        found = self.index.urls.get((context.request.scheme, context.url))
        if found is None or found.policy is not context.policy:
            return None
        if (hot := self._fresh(context.request, found, context.directives, self._now())) is None:
            return None
        if hot.copy.stored.variant:
            context.note_variants(found.names)
        return hot.copy

    def find_in_outage(self, context: RequestContext) -> Copy | None:
        """Stands in for a lookup that failed. The copy may be stale."""
        found = self.index.urls.get((context.request.scheme, context.url))
        if found is None or found.policy is not context.policy:
            return None
        context.note_variants(tuple(filter(None, found.names)))
        hot = found.best(context.request)
        if hot is None or not self._serves_in_outage(hot, monotonic()):
            return None
        return hot.copy if hot.copy.suits(context) else None

    def fill(self, context: RequestContext, copy: Copy) -> None:
        """Call with a whole response that the store could not take, and no purge has overtaken."""
        stored, spool = copy.stored, copy.spool
        if not (self._stands_in_for_store() and self._may_keep(context)):
            return
        if not self.index.takes(stored.length):
            return
        if not stored.in_memory:
            if spool is None or self.large_bodies.size + stored.length > self.index.budget:
                return
            stored = replace(
                stored, body=self.large_bodies.track(spool.kept_bytes(0, stored.length))
            )
        # The origin gave its word when the request was sent, and not when the body ended.
        checked_at = monotonic() - max(self._now() - stored.request_time, 0)
        # The head was prepared before the length was known.
        prepared = prepare(stored, context.policy, copy.prepared.freshness)
        self.index.fill(Copy(stored, prepared), checked_at)

    def supersede(self, stored: StoredObject) -> None:
        """Call when the origin has replaced the object, or is about to."""
        if self._stands_in_for_store():  # The other variants could not be read again.
            self.index.drop(stored.id)
        else:
            self.index.drop_url(stored)

    def consider(self, context: RequestContext, copy: Copy, variants: tuple[bytes, ...]) -> None:
        """Call with what a lookup found, and the URL's variants."""
        if not (self.index.budget and self._may_keep(context)):
            return
        stored = copy.stored
        if (
            copy.prepared.freshness.use(context.directives, self._now(), stored.soft_purged)
            is not _FRESH
        ):
            return
        moment = monotonic()
        if self.index.consider(copy, variants, moment):
            self._manager.hits.hurry(stored.id)
        elif (hot := self.index.by_id.get(stored.id)) is not None and hot.copy.stored.in_memory:
            # It gets half a lease, because the lookup was answered a moment ago.
            hot.lease_until(max(hot.until, moment + LEASE / 2))

    def _may_keep(self, context: RequestContext) -> bool:
        """A request that began before a reload has worked under the old rules."""
        current = self._publishers.get(context.publisher.name) is context.publisher
        return current and not context.request.target.startswith(self._purge_paths)

    def _stands_in_for_store(self) -> bool:
        return not self._store.available and self._store.outage_grace > 0

    def _serves_in_outage(self, hot: HotEntry, moment: float) -> bool:
        if not (hot.until and self._stands_in_for_store()):
            return False
        self._store.read_sibling_purges()
        id = hot.copy.stored.id
        if self.index.by_id.get(id) is not hot:
            return False
        self.index.touch(id)
        return moment < hot.confirmed_at + self._store.outage_grace

    def _answer_by_the_rules(
        self, request: Request, found: HotUrl, kind: RequestKind | None, large: bool, now: float
    ) -> WholeResponse | None:
        if (hot := self._fresh_as_sent(request, found, now)) is None:
            return None
        copy, freshness = hot.copy, hot.copy.prepared.freshness
        status = cache_status.hit(math.floor(freshness.fresh_until - now))
        added, publisher = copy.prepared.reuse_fields(status, now), copy.stored.publisher
        ready = plain_hit(request, self._publishers[publisher], copy, added, _HIT, now)
        if ready is None or not (large or len(ready.body) <= LARGEST_INLINE):
            return None
        self._note_request(copy.stored)
        if kind is None or type(ready) is not WholeResponse:
            return ready
        reused = ReusedResponse(ready.head, ready.added, ready.body, ready.publisher, _HIT, {})
        memoised = MemoisedResponse(hot, reused, now, freshness.steady_until(now))
        self.index.memo.keep(found, kind, memoised)
        return reused

    def _without_query(self, request: Request) -> HotUrl | None:
        """Finds the URL of a campaign link, whose whole query is ignored."""
        target = request.target
        path, has_query, _ = target.partition(b"?")
        if not has_query:
            return None
        found = self.index.urls.get((request.scheme, request.host + path))
        if found is None or (policy := found.policy).ignore_query is None:
            return None
        for hot in found.copies.values():
            stored = hot.copy.stored
            if stored.response.status in REDIRECTS:  # The flow gives it the parameters back.
                return None
        if key_target(target, policy) != path or has_bypass_query(target, policy):
            return None
        policies = self._publishers[stored.publisher].policies
        return found if policies.for_target(target) is policy else None

    def _fresh_as_sent(self, request: Request, found: HotUrl, now: float) -> HotEntry | None:
        policy = found.policy
        directives = request_directives(request.headers, policy.obey_client_no_cache)
        if reason_to_bypass(request, directives, False, policy):
            return None
        request = with_own_capability(cleaned(request, policy), policy)
        return self._fresh(request, found, directives, now)

    def _fresh(
        self, request: Request, found: HotUrl, directives: RequestDirectives, now: float
    ) -> HotEntry | None:
        if (hot := found.best(request)) is None:
            return None
        moment, prepared = monotonic(), hot.copy.prepared
        if not (hot.is_leased(self._membership, moment) or self._serves_in_outage(hot, moment)):
            return None
        fresh = prepared.admits(request) and prepared.freshness.use(directives, now) is _FRESH
        return hot if fresh else None

    async def _confirm(self, hits: Mapping[bytes, int]) -> None:
        index, asked = self.index, monotonic()
        index.drop_idle(asked)
        held = {id: index.by_id[id] for id in hits if id in index.by_id}
        answers = await self._store.ledger.inspect(list(held))
        for (id, hot), (stamp, seconds) in zip(held.items(), answers, strict=True):
            if index.by_id.get(id) is not hot:
                continue
            if stamp != hot.copy.stored.stamp or self._store.fences.is_suspect(hot.copy.stored):
                index.drop(id)
                continue
            hot.confirm(hits[id], asked, seconds)
            index.touch(id)
            if hot.copy.stored.in_memory:
                hot.lease_until(asked + LEASE)
            elif not hot.loading:
                hot.begin_loading()
                self._spawn(self._load(hot, asked + LEASE))

    async def _load(self, hot: HotEntry, until: float) -> None:
        index, stored = self.index, hot.copy.stored
        async with self._loads:
            if index.by_id.get(stored.id) is not hot:
                return
            if self.large_bodies.size + stored.length > index.budget:
                index.drop(stored.id)
                return
            try:
                body = await self._store.bodies.read_whole(stored)
            except (BodyLostError, StoreUnavailableError):
                index.drop(stored.id)
                return
        hot.take_body(self.large_bodies.track(body))
        hot.lease_until(until)
